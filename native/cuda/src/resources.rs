//! Streams, events and memory that free themselves. Their methods need the GPU's context current.

use std::ptr::null_mut;

use cudarc::driver::sys::CUevent_flags::CU_EVENT_DISABLE_TIMING;
use cudarc::driver::sys::CUstream_flags::CU_STREAM_NON_BLOCKING;
use cudarc::driver::sys::{CUdeviceptr, CUevent, CUresult, CUstream};
use roundel_engine::{Error, Result};

use crate::api::Status;
use crate::gpu::Gpu;

pub const WORD: usize = size_of::<f32>();

const OUT_OF_MEMORY: i32 = CUresult::CUDA_ERROR_OUT_OF_MEMORY as i32;

macro_rules! freed_by {
    ($($type:ty: $free:ident($field:ident);)*) => {$(
        impl Drop for $type {
            fn drop(&mut self) {
                let _current = self.gpu.enter();
                // SAFETY: this is its last use, and its owner has waited for the work on it.
                let _ = unsafe { self.gpu.driver.$free(self.$field as _) };
            }
        }
    )*};
}

freed_by! {
    Stream: cuStreamDestroy_v2(handle);
    Event: cuEventDestroy_v2(handle);
    Buffer: cuMemFree_v2(address);
    Pinned: cuMemFreeHost(start);
}

pub struct Stream {
    gpu: &'static Gpu,
    pub handle: CUstream,
}

impl Stream {
    /// A stream that does not wait for the default one, which other libraries may use. The blocks of
    /// an `urgent` one's kernels start before those of others.
    pub fn new(gpu: &'static Gpu, urgent: bool) -> Result<Self> {
        let (mut handle, mut least, mut greatest) = (null_mut(), 0, 0);
        // SAFETY: these write two ints and a handle.
        unsafe {
            gpu.driver.cuCtxGetStreamPriorityRange(&mut least, &mut greatest)?;
            let (flags, priority) = (CU_STREAM_NON_BLOCKING, if urgent { greatest } else { least });
            gpu.driver.cuStreamCreateWithPriority(&mut handle, flags as u32, priority)?;
        }
        Ok(Self { gpu, handle })
    }

    /// Makes the event stand for all work queued here so far.
    pub fn record(&self, event: &Event) -> Status {
        // SAFETY: both are live.
        unsafe { self.gpu.driver.cuEventRecord(event.handle, self.handle) }
    }

    /// Makes later work wait for what the event stands for now. The host does not wait.
    pub fn follow(&self, event: &Event) -> Status {
        // SAFETY: both are live.
        unsafe { self.gpu.driver.cuStreamWaitEvent(self.handle, event.handle, 0) }
    }

    /// Waits for all work, and cannot be interrupted.
    pub fn synchronize(&self) -> Status {
        // SAFETY: the stream is live.
        unsafe { self.gpu.driver.cuStreamSynchronize(self.handle) }
    }
}

pub struct Event {
    gpu: &'static Gpu,
    handle: CUevent,
}

// SAFETY: any threads may record and query an event, also at once.
unsafe impl Send for Event {}
// SAFETY: as above.
unsafe impl Sync for Event {}

impl Event {
    /// One that counts as done until it is recorded.
    pub fn new(gpu: &'static Gpu) -> Result<Self> {
        let mut handle = null_mut();
        // SAFETY: this writes a handle.
        unsafe { gpu.driver.cuEventCreate(&mut handle, CU_EVENT_DISABLE_TIMING as u32) }?;
        Ok(Self { gpu, handle })
    }

    pub fn is_done(&self) -> Result<bool> {
        // SAFETY: the event is live.
        match unsafe { self.gpu.driver.cuEventQuery(self.handle) } {
            Ok(()) => Ok(true),
            Err(refusal) if refusal.code == CUresult::CUDA_ERROR_NOT_READY as i32 => Ok(false),
            Err(refusal) => Err(refusal.into()),
        }
    }
}

/// Words on the device, not initialized.
pub struct Buffer {
    gpu: &'static Gpu,
    pub address: CUdeviceptr,
    pub len: usize,
}

impl Buffer {
    pub fn new(gpu: &'static Gpu, len: usize) -> Result<Self> {
        // The driver refuses a size of zero, and calls an absurd one invalid.
        let (mut address, bytes) = (0, len.max(1).saturating_mul(WORD));
        if bytes > isize::MAX as usize >> 16 {
            return Err(gpu.out_of_memory(bytes));
        }
        // SAFETY: this writes an address.
        let mut allocate = || unsafe { gpu.driver.cuMemAlloc_v2(&mut address, bytes) };
        let allocated = allocate().or_else(|_| {
            gpu.free_shared(true);
            allocate()
        });
        match allocated {
            Ok(()) => Ok(Self { gpu, address, len }),
            Err(refusal) if refusal.code == OUT_OF_MEMORY => Err(gpu.out_of_memory(bytes)),
            Err(refusal) => Err(refusal.into()),
        }
    }
}

/// Words in the host's memory that the device can copy while the host goes on.
pub struct Pinned {
    gpu: &'static Gpu,
    pub start: *mut f32,
    pub len: usize,
}

impl Pinned {
    pub fn new(gpu: &'static Gpu, len: usize) -> Result<Self> {
        let (mut start, bytes) = (null_mut(), len * WORD);
        // SAFETY: this writes an address.
        match unsafe { gpu.driver.cuMemHostAlloc(&mut start, bytes, 0) } {
            Ok(()) => Ok(Self { gpu, start: start.cast(), len }),
            Err(refusal) if refusal.code == OUT_OF_MEMORY => {
                let usage = format!(", as pinned memory for {}", gpu.name());
                Err(Error::OutOfMemory { bytes, device: "cpu".into(), usage })
            }
            Err(refusal) => Err(refusal.into()),
        }
    }
}
