//! The entry points of a census, which builds large vocabularies.

use jni::objects::{JByteArray, JObject, JString};
use jni::sys::{jboolean, jint, jlong};
use roundel_data::Profile;
use roundel_train::{Answer, Census, Counter, Origin, Spec, Tally};

use crate::convert::{self, seal, unseal};
use crate::files::JavaFiles;
use crate::guard::entry_points;
use crate::handle;

entry_points! {
    fn census_new(
        env,
        spec: JString<'local>,
        profile: JByteArray<'local>,
        model: JByteArray<'local>,
    ) -> JByteArray<'local> {
        let spec = Spec::from_json(&spec.try_to_string(env)?)?;
        if !Census::is_possible(&spec) {
            return Ok(JByteArray::default());
        }
        let bytes = (!model.is_null()).then(|| convert::bytes(env, &model)).transpose()?;
        let origin = bytes.as_deref().map(Origin::from_bytes).transpose()?;
        match Census::new(&spec, unseal(env, &profile)?, origin.as_ref().and_then(Origin::model))? {
            Some(census) => seal(env, &census),
            None => Ok(JByteArray::default()),
        }
    }

    fn census_summary(env, census: JByteArray<'local>) -> JString<'local> {
        let census: Census = unseal(env, &census)?;
        convert::json(env, &census.summary())
    }

    fn census_decide(
        env,
        census: JByteArray<'local>,
        answers: JByteArray<'local>,
    ) -> JByteArray<'local> {
        let mut census: Census = unseal(env, &census)?;
        census.decide(&unseal::<Vec<Answer>>(env, &answers)?)?;
        seal(env, &census)
    }

    fn census_complete(
        env,
        census: JByteArray<'local>,
        answers: JByteArray<'local>,
        profile: JByteArray<'local>,
    ) -> JByteArray<'local> {
        let (census, mut profile): (Census, Profile) = (unseal(env, &census)?, unseal(env, &profile)?);
        census.complete(&unseal::<Vec<Answer>>(env, &answers)?, &mut profile)?;
        seal(env, &profile)
    }

    fn counter_new(env, spec: JString<'local>, census: JByteArray<'local>) -> jlong {
        let spec = Spec::from_json(&spec.try_to_string(env)?)?;
        Ok(handle::new(Counter::new(&spec, unseal(env, &census)?)?))
    }

    fn counter_observe(env, counter: jlong, block: JByteArray<'local>) -> jboolean {
        // SAFETY: Java's owner keeps the handle alive and to one thread.
        let counter: &mut Counter = unsafe { handle::borrow_mut(counter) };
        Ok(counter.observe(&convert::block(env, &block)?)?)
    }

    fn counter_drain(env, counter: jlong) -> JByteArray<'local> {
        // SAFETY: Java's owner keeps the handle alive and to one thread.
        let counter: &mut Counter = unsafe { handle::borrow_mut(counter) };
        let mut all = Vec::new();
        for records in counter.drain() {
            all.extend((records.len() as u32).to_be_bytes());
            all.extend(records);
        }
        Ok(env.byte_array_from_slice(&all)?)
    }

    fn tally_new(env, census: JByteArray<'local>, partition: jint) -> jlong {
        Ok(handle::new(Tally::new(unseal(env, &census)?, partition as usize)))
    }

    fn tally_add(env, tally: jlong, records: JByteArray<'local>) -> () {
        // SAFETY: Java's owner keeps the handle alive and to one thread.
        let tally: &mut Tally = unsafe { handle::borrow_mut(tally) };
        tally.add(&convert::bytes(env, &records)?);
        Ok(())
    }

    fn tally_finish(
        env,
        tally: jlong,
        files: JObject<'local>,
        folder: JString<'local>,
        name: JString<'local>,
    ) -> JByteArray<'local> {
        // SAFETY: Java's owner keeps the handle alive and to one thread.
        let tally: &mut Tally = unsafe { handle::borrow_mut(tally) };
        let (folder, name) = (folder.try_to_string(env)?, name.try_to_string(env)?);
        let answer = tally.finish(&mut JavaFiles { env, files: &files }, &folder, &name)?;
        seal(env, &answer)
    }
}
