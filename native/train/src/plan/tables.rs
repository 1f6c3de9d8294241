//! Columns whose embeddings share a table, and so must share a vocabulary.

use roundel_data::{Kind, Profile};
use roundel_engine::{Network, Op, layers};
use roundel_model::column_read_by;

use crate::error::invalid;
use crate::{Result, Spec};

/// Each column whose embedding shares a table of categories, with the column of the table's owner.
fn sharing(network: &Network) -> impl Iterator<Item = [&str; 2]> {
    network.nodes.iter().enumerate().filter_map(|(id, node)| {
        let Op::Embedding(layers::Embedding { size: None, .. }) = node.op else { return None };
        Some([column_read_by(network, id)?, column_read_by(network, node.shares?)?])
    })
}

impl Spec {
    /// The groups of columns that have one vocabulary, by their positions in a block.
    pub fn shared_vocabularies(&self) -> Result<Vec<Vec<usize>>> {
        let towers = self.retrieval.as_ref().map(|retrieval| retrieval.own_towers().0);
        let mut pairs = Vec::from_iter(self.network.iter().chain(&towers).flat_map(sharing));
        pairs.extend(self.retrieval.iter().filter_map(|retrieval| retrieval.shared_history()));
        let mut groups: Vec<Vec<usize>> = Vec::new();
        for names in pairs.into_iter().filter(|[a, b]| a != b) {
            let find = |name: &str| self.inputs().find(|(_, column)| column.name == name);
            let [Some((a, ours)), Some((b, theirs))] = names.map(find) else { continue };
            if element(ours.kind) != element(theirs.kind) || ours.collation != theirs.collation {
                return Err(invalid!(
                    "The columns '{}' and '{}' share a table, but their values are of different \
                     types or collations. Cast one to the type of the other.",
                    ours.name,
                    theirs.name
                ));
            }
            let met = groups.extract_if(.., |group| group.contains(&a) || group.contains(&b));
            let mut group = Vec::from_iter(met.flatten().chain([a, b]));
            group.sort_unstable();
            group.dedup();
            groups.push(group);
        }
        Ok(groups)
    }
}

fn element(kind: Kind) -> Kind {
    match kind {
        Kind::Strings => Kind::String,
        Kind::Integers => Kind::Integer,
        other => other,
    }
}

/// Has each column of a group know the values of all.
pub fn share_vocabularies(spec: &Spec, profile: &mut Profile) -> Result<()> {
    for group in spec.shared_vocabularies()? {
        profile.pool_categories(&group, &spec.columns[group[0]].name)?;
    }
    Ok(())
}
