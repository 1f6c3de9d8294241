//! How a kernel is given its threads and its arguments. kernels/tasks.cuh is the other side.

use bytemuck::Zeroable;
use roundel_engine::{Folding, Loss, Matrix, Span, Window};

use crate::Cuda;
use crate::gpu::Kernel;
use crate::queue::{Access, Mode, Queue, Work};
use crate::resources::WORD;

pub const WARP: usize = 32;
pub const BLOCK: usize = 256;

/// About as many threads as the largest GPUs hold at once; kernels loop over the rest. This is not
/// taken from the device, so that the order of a sum is the same on all.
const MOST_BLOCKS: usize = 1024;

/// A row up to this wide is one sector of memory, and is left to one thread.
const NARROW: usize = 8;

/// The blocks along x and y.
#[derive(Clone, Copy, PartialEq, Hash)]
pub struct Grid(pub usize, pub usize);

impl Grid {
    /// A thread for each of so many things.
    pub fn each(count: usize) -> Self {
        Self(count.div_ceil(BLOCK).min(MOST_BLOCKS), 1)
    }

    /// A team for each row, and the team's size.
    pub fn teams(rows: usize, cols: usize) -> (Self, u32) {
        let size = if cols <= NARROW { 1 } else { WARP };
        (Self::each(rows * size), size as u32)
    }
}

/// A kernel's parameter, or a field of one. Memory is only read, unless it went through [`out`].
#[derive(Clone, Copy)]
pub enum Argument {
    Four(u32),
    Eight(u64),
    /// Null if the span is empty.
    Pointer(Span, Mode),
    /// A pointer to values of eight bytes.
    Wide(Span, Mode),
    Strided(Matrix, Mode),
    /// Its kind and its constant.
    Loss(u32, f32),
}

/// Memory that the kernel writes.
pub fn out(memory: impl Into<Argument>) -> Argument {
    match memory.into() {
        Argument::Pointer(span, _) => Argument::Pointer(span, Mode::Write),
        Argument::Wide(span, _) => Argument::Wide(span, Mode::Write),
        Argument::Strided(matrix, _) => Argument::Strided(matrix, Mode::Write),
        _ => unreachable!("only memory can be written"),
    }
}

pub fn wide(span: Span) -> Argument {
    Argument::Wide(span, Mode::Read)
}

macro_rules! argument_from {
    ($($value:ident: $type:ty => $argument:expr;)*) => {$(
        impl From<$type> for Argument {
            fn from($value: $type) -> Self {
                $argument
            }
        }
    )*};
}

argument_from! {
    x: bool => Self::Four(x.into());
    x: u32 => Self::Four(x);
    x: f32 => Self::Four(x.to_bits());
    x: u64 => Self::Eight(x);
    x: usize => Self::Eight(x as u64);
    x: f64 => Self::Eight(x.to_bits());
    x: Span => Self::Pointer(x, Mode::Read);
    x: Option<Span> => x.unwrap_or_default().into();
    x: Matrix => Self::Strided(x, Mode::Read);
    x: Option<Matrix> => x.unwrap_or(Span::default().matrix(0, 0)).into();
    x: Loss => match x {
        Loss::Mse => Self::Loss(0, 0.0),
        Loss::Mae => Self::Loss(1, 0.0),
        Loss::Huber(delta) => Self::Loss(2, delta),
        Loss::BinaryCrossEntropy => Self::Loss(3, 0.0),
        Loss::CrossEntropy => Self::Loss(4, 0.0),
        Loss::Mean => Self::Loss(5, 0.0),
    };
}

macro_rules! arguments {
    ($($value:expr),* $(,)?) => { &[$($crate::launch::Argument::from($value)),*] };
}
pub(crate) use arguments;

/// A `Window`. The engine's limits keep these, as those of a `Folding`, within 32 bits.
pub fn window_fields(&Window { down: d, across: a, channels }: &Window) -> [Argument; 13] {
    #[rustfmt::skip]
    let fields = [
        d.len, d.places, d.taps, d.stride, d.dilation, d.before,
        a.len, a.places, a.taps, a.stride, a.dilation, a.before,
        channels,
    ];
    fields.map(|field| Argument::Four(field as u32))
}

/// A `Folding`.
pub fn folding_fields(how: &Folding) -> [Argument; 5 + 2 * Folding::MAX_RUNS] {
    let (kept, runs) = (how.kept.len(), how.kept.iter().chain(&how.folded));
    let counts = [how.offset, how.results(), how.terms(), kept, kept + how.folded.len()];
    let mut fields = counts.into_iter().chain(runs.flat_map(|run| [run.len, run.step]));
    std::array::from_fn(|_| Argument::Four(fields.next().unwrap_or(0) as u32))
}

/// The one parameter of every kernel: the commands that share a launch.
#[repr(C)]
pub struct Tasks {
    count: u32,
    ends: [u32; Self::MOST],
    starts: [u16; Self::MOST + 1],
    words: [u64; Self::WORDS],
}

impl Tasks {
    const MOST: usize = 63;
    const WORDS: usize = 464;

    /// Whether there is room for so many commands, with so many bytes of arguments in all.
    pub fn can_hold(count: usize, bytes: usize) -> bool {
        count <= Self::MOST && count + bytes / 8 <= Self::WORDS
    }

    /// With the commands' kernel and the number of all their blocks.
    pub fn of(queue: &Queue, commands: &[usize]) -> (Kernel, u32, Self) {
        let (ends, starts, words) = ([0; Self::MOST], Zeroable::zeroed(), [0; Self::WORDS]);
        let mut tasks = Self { count: commands.len() as u32, ends, starts, words };
        let (mut kernel, mut blocks, mut start) = (Kernel(0), 0, 0);
        for (nth, &command) in commands.iter().enumerate() {
            let Work::Kernel(its, Grid(width, height)) = queue.commands[command].work else {
                unreachable!("a product is no task")
            };
            let arguments = queue.arguments_of(command);
            let end = start + 1 + arguments.len() / 8;
            tasks.words[start] = width as u64 | (height as u64) << 32;
            bytemuck::cast_slice_mut(&mut tasks.words[start + 1..end]).copy_from_slice(arguments);
            (kernel, blocks, start) = (its, blocks + (width * height) as u32, end);
            (tasks.ends[nth], tasks.starts[nth + 1]) = (blocks, end as u16);
        }
        (kernel, blocks, tasks)
    }
}

impl Cuda {
    /// Queues a kernel, unless the grid is empty. Its arguments are those that were `put` since the
    /// last command, and then these.
    pub(crate) fn launch(&mut self, name: &str, grid: Grid, arguments: &[Argument]) {
        if grid.0 * grid.1 == 0 {
            return self.queue.truncate(self.queue.commands.len());
        }
        self.put(arguments);
        self.end_command(Work::Kernel(self.gpu.kernel(name), grid));
    }

    pub(crate) fn end_command(&mut self, work: Work) {
        self.scratch.notice(self.queue.push(work));
    }

    /// Gives the coming command some arguments.
    pub(crate) fn put(&mut self, arguments: &[Argument]) {
        for &argument in arguments {
            match argument {
                Argument::Four(value) => self.queue.put(value.to_ne_bytes()),
                Argument::Eight(value) => self.queue.put(value.to_ne_bytes()),
                Argument::Pointer(span, mode) => {
                    self.declare(span.matrix(1, span.len), mode);
                    self.queue.put(self.address(span).to_ne_bytes());
                }
                Argument::Wide(span, mode) => {
                    self.declare(span.matrix(1, span.len), mode);
                    self.queue.put(self.wide_address(span).to_ne_bytes());
                }
                Argument::Strided(matrix, mode) => {
                    self.declare(matrix, mode);
                    self.queue.put(self.address(matrix.span).to_ne_bytes());
                    self.queue.put((matrix.stride as u64).to_ne_bytes());
                }
                Argument::Loss(kind, constant) => {
                    self.queue.put(kind.to_ne_bytes());
                    self.queue.put(constant.to_ne_bytes());
                }
            }
        }
    }

    /// Says what the coming command does with some memory.
    pub(crate) fn declare(&mut self, x: Matrix, mode: Mode) {
        if x.span.len > 0 {
            self.queue.accesses.push(self.access(x, mode));
        }
    }

    pub(crate) fn access(&self, x: Matrix, mode: Mode) -> Access {
        let start = self.address(x.span);
        let [len, width, stride] = [x.span.len, x.cols, x.stride].map(|n| (n * WORD) as u64);
        Access { start, end: start + len, width, stride, mode }
    }

    pub(crate) fn wide_address(&self, span: Span) -> u64 {
        // On the device this would be a fault that ends the context for every task.
        let address = self.address(span);
        assert!(address.is_multiple_of(8), "{span:?} is not aligned for values of eight bytes");
        address
    }
}
