//! The JVM's file systems, for the parts of models and checkpoints.

use jni::objects::{JObject, JString};
use jni::strings::JNIStr;
use jni::{Env, JValue, jni_sig, jni_str};
use roundel_model::parts::Files;
use roundel_model::{Error, Result};

/// The statuses of `roundel.jni.PartFiles`.
const DONE: i32 = 0;
const DAMAGED: i32 = 1;

/// A `roundel.jni.PartFiles`, during one call from Java.
pub struct JavaFiles<'a, 'local> {
    pub env: &'a Env<'local>,
    pub files: &'a JObject<'local>,
}

impl JavaFiles<'_, '_> {
    /// # Safety
    /// The bytes must be there for whatever the method does with them.
    unsafe fn call(
        &self,
        method: &JNIStr,
        (path, number): (&str, u64),
        (start, len): (*mut u8, usize),
    ) -> Result<()> {
        // A fit is one call, and would otherwise keep all of these references to its end.
        let failure = self.env.with_local_frame(8, |env| -> jni::errors::Result<_> {
            let path = JString::from_str(env, path)?;
            // SAFETY: the caller's promise. `PartFiles` keeps no buffer beyond the call.
            let buffer = unsafe { env.new_direct_byte_buffer(start, len) }?;
            let given =
                [JValue::Object(&path), JValue::Long(number as i64), JValue::Object(&buffer)];
            let signature = jni_sig!("(Ljava/lang/String;JLjava/nio/ByteBuffer;)I");
            let status = env.call_method(self.files, method, signature, &given)?.i()?;
            if status == DONE {
                return Ok(None);
            }
            let signature = jni_sig!("()Ljava/lang/String;");
            let problem = env.call_method(self.files, jni_str!("problem"), signature, &[])?.l()?;
            let problem = env.cast_local::<JString>(problem)?.try_to_string(env)?;
            Ok(Some(if status == DAMAGED {
                Error::Invalid(problem)
            } else {
                Error::Storage(problem)
            }))
        });
        failure.unwrap_or_else(|error| Some(Error::Storage(error.to_string()))).map_or(Ok(()), Err)
    }
}

impl Files for JavaFiles<'_, '_> {
    fn write(&mut self, path: &str, bytes: &[u8], left: u64) -> Result<()> {
        let bytes = (bytes.as_ptr().cast_mut(), bytes.len());
        // SAFETY: the method hands on only a read-only view of them.
        unsafe { self.call(jni_str!("tryWrite"), (path, left), bytes) }
    }

    fn read(&mut self, path: &str, offset: u64, to: &mut [u8]) -> Result<()> {
        // SAFETY: they are ours to write.
        unsafe { self.call(jni_str!("tryRead"), (path, offset), (to.as_mut_ptr(), to.len())) }
    }
}
