//! Gives files a better place, by copying each and renaming the copy over it.

use bluestore_blockdev::Purpose;

use crate::error::{Error, Result};
use crate::extent::Device;
use crate::fs::BlueFs;
use crate::log_image::is_damage;
use crate::stripe::Redundancy;

/// The name of the copy. A crash can leave it, and the next rewrite removes it.
const DRAFT: &str = "bluefs-rewrite.tmp";

const PIECE: usize = 1 << 20;

impl BlueFs {
    /// Rewrites each closed file that is from format 1, and so has no redundancy, and moves spilled
    /// files back while a quarter of the fast device stays free. Returns how many it rewrote.
    ///
    /// A file is left as it is if it cannot be read, or if less than `keep` bytes would be spare
    /// afterwards. A crash leaves each file whole. Nobody else may change a name meanwhile.
    pub fn rewrite_files(
        &self,
        redundancy_of: impl Fn(&str) -> Redundancy,
        keep: u64,
    ) -> Result<u64> {
        let mut rewritten = 0;
        self.remove_draft()?;
        for name in self.list() {
            let redundancy = redundancy_of(&name);
            if self.is_worth_rewriting(&name, redundancy, keep)? {
                match self.rewrite(&name, redundancy) {
                    Err(error) if matches!(error, Error::NoSpace) || is_damage(&error) => {
                        tracing::warn!(%error, "cannot rewrite {name}");
                        self.remove_draft()?;
                    }
                    outcome => rewritten += outcome.map(|()| 1)?,
                }
            }
        }
        Ok(rewritten)
    }

    fn is_worth_rewriting(&self, name: &str, redundancy: Redundancy, keep: u64) -> Result<bool> {
        let (file, unit) = (self.open(name)?, self.0.disks.volume.unit);
        let cost = redundancy.space_for(file.len(), unit);
        let state = self.0.state();
        let map = &file.inode.content.read().map;
        let is_spilled = map.layout.extents().any(|extent| extent.device == Device::Main);
        let fits_on_fast = state.space().fast().is_some_and(|fast| {
            cost + (fast.end - fast.start) / 4 <= state.space().room_on_fast(state.budget())
        });
        let is_affordable = state.spare() + map.layout.bytes() >= keep + cost;
        Ok(map.is_closed && is_affordable && (map.key.is_none() || (is_spilled && fits_on_fast)))
    }

    fn rewrite(&self, name: &str, redundancy: Redundancy) -> Result<()> {
        let (old, mut new) = (self.open(name)?, self.create_with(DRAFT, redundancy)?);
        new.set_purpose(Purpose::Mover);
        let mut piece = vec![0; PIECE.min(old.len() as usize)];
        while let len @ 1.. = old.read_for(Purpose::Mover, new.len(), &mut piece)? {
            new.append(&piece[..len])?;
        }
        new.close()?;
        self.rename(DRAFT, name)?;
        self.sync()
    }

    fn remove_draft(&self) -> Result<()> {
        match self.open(DRAFT).is_ok() {
            true => self.remove(DRAFT).and_then(|()| self.sync()),
            false => Ok(()),
        }
    }
}
