//! Writes what one rank holds, a piece at a time.

use std::ops::Range;

use serde_json::{Map, json};

use super::{Files, PIECE_VALUES, Part, Parts, Piece, Share, checksum};
use crate::Error;

/// Tasks copy and verify a file each.
const FILE_VALUES: usize = 32 * PIECE_VALUES;

/// A piece to be: the share that it is cut from, and its range in the tensor.
type Cut = (usize, Range<usize>);

impl Parts {
    /// Writes the shares into files of a folder whose names start with `stem`. `fill` copies the
    /// values of the nth share's tensor from a place on.
    pub fn write<E: From<Error>>(
        files: &mut dyn Files,
        (folder, stem): (&str, &str),
        shares: &[Share],
        mut fill: impl FnMut(usize, usize, &mut [f32]) -> Result<(), E>,
    ) -> Result<Parts, E> {
        let (mut parts, mut values) = (Parts { folder: folder.into(), ..Parts::default() }, vec![]);
        for (file, cuts) in in_files(shares).into_iter().enumerate() {
            let (name, header) = (format!("{stem}-{file}.safetensors"), header(shares, &cuts));
            let data: usize = cuts.iter().map(|(_, range)| range.len() * size_of::<f32>()).sum();
            let (path, bytes) = (parts.path(&name), (header.len() + data) as u64);
            let mut offset = header.len() as u64;
            files.write(&path, &header, bytes - offset)?;
            for (share, range) in cuts {
                values.resize(range.len(), 0.0);
                fill(share, range.start, &mut values)?;
                let (tensor, checksum) = (shares[share].tensor.clone(), checksum(&values));
                let piece = Piece { tensor, range, file, offset, checksum };
                offset += piece.bytes();
                files.write(&path, bytemuck::cast_slice(&values), bytes - offset)?;
                parts.pieces.push(piece);
            }
            parts.files.push(Part { name, bytes });
        }
        Ok(parts)
    }
}

/// The pieces of each file.
fn in_files(shares: &[Share]) -> Vec<Vec<Cut>> {
    let (mut files, mut room) = (Vec::<Vec<Cut>>::new(), 0);
    for (share, Share { range: whole, .. }) in shares.iter().enumerate() {
        for start in whole.clone().step_by(PIECE_VALUES) {
            let range = start..whole.end.min(start + PIECE_VALUES);
            if range.len() > room {
                files.push(Vec::new());
                room = FILE_VALUES;
            }
            room -= range.len();
            files.last_mut().expect("one was just added").push((share, range));
        }
    }
    files
}

/// The `safetensors` crate writes only files that are whole in memory.
fn header(shares: &[Share], cuts: &[Cut]) -> Vec<u8> {
    let (mut tensors, mut end) = (Map::new(), 0);
    for (share, range) in cuts {
        let offsets = [end, end + range.len() * size_of::<f32>()];
        let name = format!("{}@{}", shares[*share].tensor, range.start);
        let facts = json!({"dtype": "F32", "shape": [range.len()], "data_offsets": offsets});
        tensors.insert(name, facts);
        end = offsets[1];
    }
    let mut text = serde_json::to_vec(&tensors).expect("a header is plain data");
    text.resize(text.len().next_multiple_of(8), b' ');
    [&(text.len() as u64).to_le_bytes()[..], &text].concat()
}
