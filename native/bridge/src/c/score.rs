//! Scoring with a saved model, for `roundel.local`.

use std::ffi::c_char;

use roundel_data::Block;
use roundel_serve::{Model, Settings};

use super::guard::c_entry_points;
use super::{Sink, text};
use crate::handle;

c_entry_points! {
    /// Loads a saved model.
    ///
    /// # Safety
    /// `path` must be a C string.
    fn roundel_model_load(path: *const c_char, made: &mut i64) {
        // SAFETY: the caller's promise.
        *made = handle::new(Model::load(unsafe { text(path) }?)?);
        Ok(())
    }

    /// Reads the bytes of a model's file, with the default settings.
    ///
    /// # Safety
    /// `len` bytes from `start` must be readable.
    fn roundel_model_open(start: *const u8, len: usize, made: &mut i64) {
        // SAFETY: the caller's promise.
        let bytes = unsafe { std::slice::from_raw_parts(start, len) };
        *made = handle::new(Model::from_bytes(bytes, Settings::default())?);
        Ok(())
    }

    /// Reads the bytes of a model's file. Gives its content as JSON, and then each tensor's values.
    ///
    /// # Safety
    /// `len` bytes from `start` must be readable.
    fn roundel_model_content(start: *const u8, len: usize, parts: Sink) {
        // SAFETY: the caller's promise.
        let bytes = unsafe { std::slice::from_raw_parts(start, len) };
        let model = roundel_model::Model::from_bytes(bytes)?;
        model.check_loaded()?;
        parts.give(model.content().to_string());
        model.tensors().for_each(|values| parts.give(bytemuck::cast_slice::<_, u8>(values)));
        Ok(())
    }

    /// Makes a model with the same weights, and the settings changed by a JSON object.
    ///
    /// # Safety
    /// `model` must be a live handle, and `changes` a C string.
    fn roundel_model_with(model: i64, changes: *const c_char, made: &mut i64) {
        // SAFETY: the caller's promise.
        let (model, changes) = unsafe { (handle::borrow::<Model>(model), text(changes)?) };
        *made = handle::new(model.with(model.settings().changed_by(changes)?)?);
        Ok(())
    }

    /// Gives the model's summary, as JSON.
    ///
    /// # Safety
    /// `model` must be a live handle.
    fn roundel_model_summary(model: i64, summary: Sink) {
        // SAFETY: the caller's promise.
        summary.give(unsafe { handle::borrow::<Model>(model) }.summary().to_string());
        Ok(())
    }

    /// Gives the model's outline, as JSON.
    ///
    /// # Safety
    /// `model` must be a live handle.
    fn roundel_model_outline(model: i64, outline: Sink) {
        // SAFETY: the caller's promise.
        outline.give(unsafe { handle::borrow::<Model>(model) }.trained().outline().to_string());
        Ok(())
    }

    /// Gives the values of the nth tensor of the outline, and as JSON what its rows stand for in a
    /// field.
    ///
    /// # Safety
    /// `model` must be a live handle.
    fn roundel_model_table(model: i64, nth: usize, field: usize, parts: Sink) {
        // SAFETY: the caller's promise.
        let model = unsafe { handle::borrow::<Model>(model) }.trained();
        let tensor = &model.graph().weights().tensors()[nth];
        parts.give(bytemuck::cast_slice::<_, u8>(&model.weights()[tensor.range.clone()]));
        parts.give(model.values(field, 0..tensor.shape[0]).to_string());
        Ok(())
    }

    /// Gives the bytes of the model's file.
    ///
    /// # Safety
    /// `model` must be a live handle.
    fn roundel_model_bytes(model: i64, file: Sink) {
        // SAFETY: the caller's promise.
        let model = unsafe { handle::borrow::<Model>(model) };
        model.trained().check_whole()?;
        file.give(model.to_bytes());
        Ok(())
    }

    /// Gives the primitives that compute the outputs of a model's file and the names of their
    /// weights, as a pair in JSON. It is no stable format: the ONNX exporter reads it.
    ///
    /// # Safety
    /// `len` bytes from `start` must be readable.
    fn roundel_model_lowered(start: *const u8, len: usize, lowered: Sink) {
        // SAFETY: the caller's promise.
        let bytes = unsafe { std::slice::from_raw_parts(start, len) };
        let model = roundel_model::Model::from_bytes(bytes)?;
        let outputs: Vec<_> = model.outputs().iter().map(|output| output.node).collect();
        let names: Vec<_> = model.graph().weights().tensors().iter().map(|t| &t.name).collect();
        lowered.give(serde_json::json!([model.graph().lowered(&outputs), names]).to_string());
        Ok(())
    }

    /// Scores a block. Gives each row's outputs side by side as f64, and then a byte for each row
    /// that tells whether it is kept.
    ///
    /// # Safety
    /// `model` must be a live handle, and `len` bytes from `start` must be readable.
    fn roundel_model_score(model: i64, start: *const u8, len: usize, results: Sink) {
        // SAFETY: the caller's promise.
        let (model, bytes) =
            unsafe { (handle::borrow::<Model>(model), std::slice::from_raw_parts(start, len)) };
        let (values, kept) = model.score(&Block::parse(bytemuck::pod_collect_to_vec(bytes))?)?;
        results.give(bytemuck::cast_slice::<_, u8>(&values));
        results.give(bytemuck::cast_slice::<_, u8>(&kept));
        Ok(())
    }
}
