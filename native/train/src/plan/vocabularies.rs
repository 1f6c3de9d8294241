//! Which vocabularies a fit may add to, and how an earlier model's grow.

use roundel_data::{Categories, Field, Limits, Profile};
use roundel_engine::{Network, Op};
use roundel_model::{column_read_by, inputs_of, vocabulary};

use crate::error::invalid;
use crate::spec::position_of;
use crate::{Error, Model, Result, Spec};

/// The positions of the columns that have one vocabulary, and the earlier model's if there is one.
pub type Open<'a> = (Vec<usize>, Option<&'a Categories>);

impl Spec {
    pub(crate) fn limits(&self) -> Limits {
        let Self { min_count, max_size, hash_buckets, max_listed, .. } = *self;
        Limits { min_count, max_size, hash_buckets, max_listed }
    }
}

/// The vocabularies that take values from this fit's rows. Without a model, these may be any inputs.
pub fn open<'a>(spec: &Spec, model: Option<&'a Model>) -> Result<Vec<Open<'a>>> {
    let Some(model) = model else {
        let mut groups = spec.shared_vocabularies()?;
        let alone = spec.inputs().filter(|(at, _)| !groups.iter().any(|group| group.contains(at)));
        groups.extend(Vec::from_iter(alone.map(|(at, _)| vec![at])));
        return Ok(groups.into_iter().map(|group| (group, None)).collect());
    };
    let (network, encodings) = (model.graph().network(), inputs_of(model.fields()));
    // The names of some columns, and the nodes that own the tables which those read.
    let mut groups: Vec<(Vec<&str>, Vec<usize>)> = Vec::new();
    for id in (0..network.nodes.len()).filter(|&id| is_embedding(network, id)) {
        let read =
            column_read_by(network, id).filter(|name| encodings[name].categories().is_some());
        let Some(name) = read else { continue };
        let mut own = (vec![name], vec![owner(network, id)]);
        let met =
            groups.extract_if(.., |g| g.0.contains(&name) || g.1.contains(&owner(network, id)));
        for (names, tables) in met {
            own.0.extend(names);
            own.1.extend(tables);
        }
        groups.push(own);
    }

    // Rows that cannot learn are of no use, and an output that is tied to a table has its size.
    let trained = spec.network.as_ref().unwrap_or(network);
    let may_grow = |&table: &usize| {
        let is_tied = |id| owner(network, id) == table && !is_embedding(network, id);
        trained.nodes.get(table).is_some_and(|node| !node.frozen.holds("table"))
            && !(0..network.nodes.len()).any(is_tied)
    };
    let inputs = spec.input_names();
    let position = |name: &&str| Some(spec.inputs().nth(position_of(name, &inputs)?)?.0);
    let grows = spec.epochs != Some(0) && !spec.keeps_vocabularies;
    let growing = groups.iter().filter(|g| grows && g.1.iter().all(may_grow));
    let open = growing.filter_map(|(names, _)| {
        let mut positions: Vec<usize> = names.iter().map(position).collect::<Option<_>>()?;
        positions.sort_unstable();
        positions.dedup();
        Some((positions, encodings[names[0]].categories()))
    });
    Ok(open.collect())
}

fn is_embedding(network: &Network, id: usize) -> bool {
    matches!(network.nodes[id].op, Op::Embedding(_))
}

fn owner(network: &Network, id: usize) -> usize {
    std::iter::successors(Some(id), |&id| network.nodes[id].shares).last().unwrap_or(id)
}

/// Adds the rows' new values to the vocabularies of an earlier model's fields. Returns a note for
/// each that has grown.
pub fn grow(
    (spec, model): (&Spec, &Model),
    profile: &mut Profile,
    fields: &mut [Field],
) -> Result<Vec<String>> {
    let mut notes = Vec::new();
    for (positions, earlier) in open(spec, Some(model))? {
        let (Some(earlier), column) = (earlier, &spec.columns[positions[0]]) else { continue };
        profile.pool_categories(&positions, &column.name)?;
        let grown = profile.grown(positions[0], column, earlier);
        if grown.known() > earlier.known() {
            let (name, before, after) = (&column.name, earlier.known(), grown.known());
            notes.push(format!("the vocabulary of '{name}' grows from {before} to {after} values"));
        }
        let own = fields.iter_mut().filter(|field| positions.contains(&field.source));
        own.filter_map(|field| field.encoding.categories_mut())
            .for_each(|old| old.clone_from(&grown));
    }
    Ok(notes)
}

/// Gives each embedding the size of any table of categories that it shares.
pub fn follow_owners(network: &mut Network, fields: &[Field]) {
    let encodings = inputs_of(fields);
    for id in 0..network.nodes.len() {
        let read = column_read_by(network, owner(network, id));
        let size = read.and_then(|name| encodings.get(name)?.categories()).map(Categories::size);
        if let Op::Embedding(embedding) = &mut network.nodes[id].op {
            embedding.size = size.or(embedding.size);
        }
    }
}

/// Whether any vocabulary lies in files, so that the ranks must write the model beside those.
pub fn are_in_files(spec: &Spec, fields: &[Field]) -> Result<bool> {
    match (vocabulary::parts_of(fields).is_empty(), spec.max_listed.is_some()) {
        (false, false) => Err(needs_store()),
        (is_empty, _) => Ok(!is_empty),
    }
}

pub fn needs_store() -> Error {
    invalid!(
        "The model that the fit starts from has a vocabulary that is too large for the driver. Set \
         the param store, and train by allreduce."
    )
}
