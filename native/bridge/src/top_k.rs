//! The entry points of the search for the best items.

use jni::Env;
use jni::objects::{JBooleanArray, JFloatArray, JIntArray, JLongArray};
use jni::sys::{jint, jlong};
use roundel_engine::cpu::TopK;

use crate::guard::{Result, entry_points};
use crate::handle;

fn floats(env: &Env, array: &JFloatArray) -> Result<Vec<f32>> {
    let mut values = vec![0.0; array.len(env)?];
    array.get_region(env, 0, &mut values)?;
    Ok(values)
}

entry_points! {
    fn search_new(env, queries: JFloatArray<'local>, width: jint, k: jint, threads: jint) -> jlong {
        let search = TopK::new(floats(env, &queries)?, width as usize, k as usize, threads as usize);
        Ok(handle::new(search.map_err(roundel_model::Error::from)?))
    }

    fn search_offer(
        env,
        search: jlong,
        items: JFloatArray<'local>,
        excluded: JIntArray<'local>,
        entered: JBooleanArray<'local>,
    ) -> () {
        // SAFETY: Java's owner keeps the handle alive and to one thread.
        let search: &mut TopK = unsafe { handle::borrow_mut(search) };
        let mut pairs = vec![[0u32; 2]; excluded.len(env)? / 2];
        excluded.get_region(env, 0, bytemuck::cast_slice_mut(&mut pairs))?;
        Ok(entered.set_region(env, 0, &search.offer(&floats(env, &items)?, &mut pairs))?)
    }

    fn search_lists(
        env,
        search: jlong,
        lengths: JIntArray<'local>,
        items: JLongArray<'local>,
        scores: JFloatArray<'local>,
    ) -> () {
        // SAFETY: Java's owner keeps the handle alive and to one thread.
        let lists = Vec::from_iter(unsafe { handle::borrow_mut::<TopK>(search) }.lists());
        let hits = || lists.iter().flatten();
        lengths.set_region(env, 0, &Vec::from_iter(lists.iter().map(|list| list.len() as jint)))?;
        items.set_region(env, 0, &Vec::from_iter(hits().map(|hit| hit.item as jlong)))?;
        Ok(scores.set_region(env, 0, &Vec::from_iter(hits().map(|hit| hit.score)))?)
    }
}
