//! Random operations on a file system and on its model.

use std::collections::BTreeMap;

use bluestore_bluefs::{BlueFs, Error, FileReader, FileWriter, Redundancy, Result};
use fastrand::Rng;

use crate::model::{FileNo, Model};
use crate::rig::{KIB, Rig, get, pattern, try_scrub};

pub(crate) struct Workload<'a> {
    rng: &'a mut Rng,
    model: &'a mut Model,
    fs: &'a BlueFs,
    writers: Vec<(FileNo, FileWriter)>,
    readers: Vec<(FileNo, FileReader)>,
}

impl<'a> Workload<'a> {
    /// Runs until `steps` are done or the power fails, and leaves the power off.
    pub(crate) fn run(
        rig: &Rig,
        fs: &'a BlueFs,
        model: &'a mut Model,
        rng: &'a mut Rng,
        steps: u32,
    ) {
        let mut workload = Self { rng, model, fs, writers: Vec::new(), readers: Vec::new() };
        for _ in 0..steps {
            match workload.step() {
                Ok(()) | Err(Error::NoSpace) => assert_eq!(fs.check(), []),
                Err(error) => {
                    assert!(!rig.main.power().is_on(), "{error}");
                    break;
                }
            }
        }
        rig.main.power().cut();
    }

    fn step(&mut self) -> Result<()> {
        let (name, other) = (self.name(), self.name());
        let writer = self.rng.choice(0..self.writers.len());
        let existing = self.model.names().get(&name).copied();
        match (self.rng.u8(..100), writer, existing) {
            (0..25, Some(writer), _) => self.append(writer)?,
            (25..50, Some(writer), _) => {
                self.append(writer)?;
                let (file, writer) = &mut self.writers[writer];
                writer.sync()?;
                self.model.publish(*file);
                self.model.synced();
            }
            (50..58, Some(writer), _) => {
                let (file, writer) = self.writers.swap_remove(writer);
                writer.close()?;
                self.model.publish(file);
            }
            (58..65, _, Some(file)) => {
                self.fs.rename(&name, &other)?;
                self.model.change_names(|names| {
                    names.remove(&name);
                    names.insert(other, file);
                });
            }
            (65..72, _, Some(_)) => {
                self.fs.remove(&name)?;
                self.model.change_names(|names| _ = names.remove(&name));
            }
            (72..76, _, Some(file)) => {
                self.readers.truncate(2);
                self.readers.insert(0, (file, self.fs.open(&name)?));
            }
            (76..80, ..) => {
                if self.rng.bool() { self.fs.sync() } else { self.fs.close() }?;
                self.model.synced();
            }
            (80..83, ..) => _ = self.fs.set_reserve(self.rng.u64(..3) * 100 * KIB)?,
            (83..88, ..) => self.read()?,
            // No crash looks like damage, or leaves anything without its redundancy.
            (88..90, ..) => assert_eq!(try_scrub(self.fs)?, 0),
            _ if self.writers.len() < 3 => {
                let file = self.model.create(&name);
                let kind = if self.rng.bool() { Redundancy::Mirror } else { Redundancy::Parity };
                let writer = self
                    .fs
                    .create_with(&name, kind)
                    .inspect_err(|_| self.model.undo_name_change())?;
                self.writers.push((file, writer));
            }
            _ => self.read()?,
        }
        Ok(())
    }

    fn name(&mut self) -> String {
        format!("db/{}", "x".repeat(self.rng.usize(..5) * 7))
    }

    fn append(&mut self, writer: usize) -> Result<()> {
        let len = match self.rng.u8(..100) {
            0 => self.rng.u64(..1200 * KIB),
            1..4 => self.rng.u64(250 * KIB..300 * KIB),
            4..15 => 4096,
            15..40 => self.rng.u64(..20_000),
            _ => self.rng.u64(..600),
        };
        // Data that repeats lets one write make an earlier, rejected record look whole.
        let data = pattern(if self.rng.bool() { 0 } else { self.rng.u64(..) }, len);
        let (file, writer) = &mut self.writers[writer];
        writer.append(&data)?;
        self.model.files[*file].appended.extend(data);
        Ok(())
    }

    fn read(&mut self) -> Result<()> {
        assert!(self.fs.list().iter().eq(self.model.names().keys()));
        for (file, reader) in &self.readers {
            let (file, len) = (&self.model.files[*file], reader.len() as usize);
            assert!((file.visible..=file.appended.len()).contains(&len));
            let offset = self.rng.usize(..=len);
            let mut bytes = vec![0; self.rng.usize(..30_000)];
            let read = reader.read_at(offset as u64, &mut bytes)?;
            assert!(bytes[..read] == file.appended[offset..len.min(offset + bytes.len())]);
        }
        Ok(())
    }
}

/// Mounts, and checks what is there against `model`, which from then on demands exactly that.
pub(crate) fn recover(rig: &Rig, model: &mut Model) -> BlueFs {
    let writes = || rig.devices().map(|device| device.stats().writes).sum::<u64>();
    let before = writes();
    let fs = rig.mount();
    let found: BTreeMap<_, _> =
        fs.list().into_iter().map(|it| (it.clone(), get(&fs, &it))).collect();
    let lengths: Vec<_> = found.iter().map(|(name, bytes)| (name, bytes.len())).collect();
    assert!(model.allows(&found), "no crash may leave {lengths:?}");
    assert_eq!(writes(), before);
    *model = Model::of(found);
    fs
}
