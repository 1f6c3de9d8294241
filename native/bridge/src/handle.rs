//! Rust objects that Java owns, as numbers.

use std::any::{Any, type_name};
use std::sync::atomic::{AtomicI64, Ordering};

use jni::sys::jlong;

type Object = Box<dyn Any + Send>;

/// Only for finding leaks: nothing depends on it.
static LIVE: AtomicI64 = AtomicI64::new(0);

pub fn new(object: impl Any + Send) -> jlong {
    LIVE.fetch_add(1, Ordering::Relaxed);
    Box::into_raw(Box::<Object>::new(Box::new(object))) as jlong
}

pub fn live() -> jlong {
    LIVE.load(Ordering::Relaxed)
}

/// # Safety
/// The handle must come from [`new`] and outlive `'a`, and no thread may borrow it mutably meanwhile.
pub unsafe fn borrow<'a, T: Any + Sync>(handle: jlong) -> &'a T {
    // SAFETY: the caller's promise.
    let object = unsafe { (handle as *const Object).as_ref() };
    object.and_then(|object| object.downcast_ref()).unwrap_or_else(|| mistaken::<T>())
}

/// # Safety
/// The handle must come from [`new`] and outlive `'a`, and no other thread may use it meanwhile.
pub unsafe fn borrow_mut<'a, T: Any>(handle: jlong) -> &'a mut T {
    // SAFETY: the caller's promise.
    let object = unsafe { (handle as *mut Object).as_mut() };
    object.and_then(|object| object.downcast_mut()).unwrap_or_else(|| mistaken::<T>())
}

fn mistaken<T>() -> ! {
    panic!("the handle is not a {}", type_name::<T>())
}

/// # Safety
/// The handle must come from [`new`], and must not be in use or be used again.
pub unsafe fn free(handle: jlong) {
    LIVE.fetch_sub(1, Ordering::Relaxed);
    // SAFETY: the caller's promise.
    drop(unsafe { Box::from_raw(handle as *mut Object) });
}
