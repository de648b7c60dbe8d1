//! The file of `-pc_r3mg_view_agglomerates`.

use crate::error::{Error, Result};
use crate::memory::Collect;
use crate::multigrid::Hierarchy;
use crate::parallel::Communicator;
use std::io::Write;

/// The ranks send their text to the first in turn, so none holds more than one share.
pub(super) fn draw(comm: &dyn Communicator, hierarchy: &Hierarchy, path: &str) -> Result<()> {
    let refuse = |error| {
        Error::Input(format!(
            "cannot write {path} ({error}): give -pc_r3mg_view_agglomerates a file that can be written"
        ))
    };
    let mut file =
        (comm.rank() == 0).then(|| std::fs::File::create(path)).transpose().map_err(refuse)?;
    let mut written = Ok(());
    hierarchy.draw(comm, &mut |text| {
        for rank in 0..comm.size() {
            let words = text.chunks(8).map(|bytes| {
                let mut word = [b' '; 8];
                word[..bytes.len()].copy_from_slice(bytes);
                u64::from_le_bytes(word)
            });
            let message = (rank == comm.rank() && !text.is_empty()).then(|| (0, words.to_vec()));
            for (_, words) in comm.exchange(message.into_iter().collect()) {
                let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).to_vec();
                if let (Some(file), Ok(())) = (&mut file, &written) {
                    written = file.write_all(&bytes);
                }
            }
        }
    });
    written.map_err(refuse)
}
