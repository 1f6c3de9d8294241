//! The description of a collective that goes before its data on every hop.

use std::fmt;

use bytemuck::{Pod, Zeroable};

use crate::Element;

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    ReduceScatter,
    AllGather,
    AllReduce,
    Broadcast,
}

const KIND_NAMES: [&str; 4] = ["reduce_scatter", "all_gather", "all_reduce", "broadcast"];

/// All that ranks must agree on. It travels as it lies in memory, like the data: a peer of
/// another byte order therefore fails the comparison instead of adding garbage.
#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Call {
    kind: u8,
    element: [u8; 3],
    root: u32,
    len: u64,
}

impl Call {
    pub fn new<T: Element>(kind: Kind, buffer: &[T]) -> Call {
        Call { kind: kind as u8, element: T::NAME, root: 0, len: buffer.len() as u64 }
    }

    pub fn with_root(self, root: usize) -> Call {
        Call { root: root as u32, ..self }
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = KIND_NAMES.get(usize::from(self.kind)).unwrap_or(&"an unknown collective");
        write!(f, "{kind} of {} {}", self.len, self.element.escape_ascii())?;
        if self.kind == Kind::Broadcast as u8 {
            write!(f, " from rank {}", self.root)?;
        }
        Ok(())
    }
}
