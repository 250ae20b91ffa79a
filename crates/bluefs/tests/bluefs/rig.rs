//! Simulated devices on one power supply, and the other user of the main one.

use std::ops::Range;
use std::sync::Arc;

use bluestore_allocator::{AllocatorKind, Geometry as Blocks};
use bluestore_blockdev::sim::SimDevice;
use bluestore_blockdev::{BlockDevice, DeviceKind, Geometry};
use bluestore_bluefs::{
    AllocatorSource, BlueFs, Error, FileReader, Purpose, Redundancy, Result, SpaceSource, Volume,
};

use crate::hooked::hooked;

pub(crate) const KIB: u64 = 1 << 10;
pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const UUID: [u8; 16] = *b"0123456789abcdef";
/// Where the space starts. The superblocks are at 0.
pub(crate) const START: u64 = 64 * KIB;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub(crate) size: u64,
    /// What `mkfs` is given. The source has the rest.
    pub(crate) initial: u64,
    pub(crate) fast: Option<u64>,
    pub(crate) unit: u64,
    pub(crate) sector: u32,
    /// Whether only every other unit of the main device may be used.
    pub(crate) scattered: bool,
}

impl Shape {
    pub(crate) const PLAIN: Self = Self {
        size: 8 * MIB,
        initial: MIB,
        fast: None,
        unit: 4096,
        sector: 4096,
        scattered: false,
    };
    pub(crate) const TWO_DEVICES: Self = Self { fast: Some(MIB), ..Self::PLAIN };
    /// The fast device holds the log, and little else.
    pub(crate) const SPILLING: Self = Self { fast: Some(256 * KIB), ..Self::PLAIN };
    pub(crate) const SCATTERED: Self = Self { scattered: true, ..Self::PLAIN };

    /// Each device ends with the spare superblock, well after the space that is used.
    pub(crate) fn device_size(self) -> u64 {
        self.size + 72 * KIB
    }
}

pub(crate) struct Rig {
    pub(crate) shape: Shape,
    pub(crate) main: Arc<SimDevice>,
    pub(crate) fast: Option<Arc<SimDevice>>,
}

impl Rig {
    pub(crate) fn new(shape: Shape, seed: u64) -> Self {
        let device = |seed| {
            let geometry =
                Geometry::new(shape.device_size(), shape.sector, DeviceKind::Flash).unwrap();
            Arc::new(SimDevice::with_geometry(geometry, seed))
        };
        let fast = shape.fast.map(|_| device(!seed));
        Self { shape, main: device(seed), fast }
    }

    pub(crate) fn volume(&self) -> Volume {
        self.volume_on(self.main.clone())
    }

    /// `main` stands in front of the main device.
    pub(crate) fn volume_on(&self, main: Arc<dyn BlockDevice>) -> Volume {
        let volume = Volume::new(main, 0, UUID, self.shape.unit).with_spare(self.spare());
        let Some(fast) = &self.fast else { return volume };
        let (supply, own_supply) = (self.main.power(), fast.power());
        let on_one_supply =
            hooked(fast, move || _ = supply.step().inspect_err(|_| own_supply.cut()));
        volume.with_fast(on_one_supply, 0..self.shape.fast.unwrap())
    }

    pub(crate) fn spare(&self) -> u64 {
        self.shape.device_size() - 4096
    }

    /// Where each copy of the log starts, if there is no fast device.
    pub(crate) fn log_copies(&self) -> [u64; 2] {
        [89, 114].map(|at| u64::from_le_bytes(self.main.peek(at, 8).unwrap().try_into().unwrap()))
    }

    fn usable(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let unit = self.shape.unit;
        if !self.shape.scattered {
            return vec![range];
        }
        range.step_by(2 * unit as usize).map(|start| start..start + unit).collect()
    }

    pub(crate) fn mkfs(&self) -> BlueFs {
        BlueFs::mkfs(self.volume(), &self.usable(START..START + self.shape.initial)).unwrap()
    }

    pub(crate) fn mount(&self) -> BlueFs {
        let fs = BlueFs::mount(self.volume()).unwrap();
        assert_eq!(fs.check(), []);
        fs
    }

    /// Gives `fs` a source of all that it does not own.
    pub(crate) fn attach(&self, fs: &BlueFs) -> Arc<Neighbour> {
        let mut free =
            AllocatorKind::Tree.build(Blocks::new(self.shape.size, self.shape.unit).unwrap());
        for range in self.usable(START..self.shape.size) {
            free.release(range).unwrap();
        }
        fs.with_owned(|owned| owned.iter().for_each(|it| free.remove_free(it.clone()).unwrap()));
        let source =
            Arc::new(Neighbour { free: AllocatorSource::new(free), main: self.main.clone() });
        fs.attach(source.clone()).unwrap();
        source
    }

    pub(crate) fn devices(&self) -> impl Iterator<Item = &Arc<SimDevice>> {
        [&self.main].into_iter().chain(&self.fast)
    }

    /// Cuts the power, drops `handles`, and restores the power.
    pub(crate) fn crash<T>(&self, handles: T) {
        self.main.power().cut();
        drop(handles);
        self.devices().for_each(|device| device.power_cycle());
    }
}

/// A source that at once overwrites what it is given, as the device's other user may.
pub(crate) struct Neighbour {
    free: AllocatorSource,
    main: Arc<SimDevice>,
}

impl Neighbour {
    pub(crate) fn free_bytes(&self) -> u64 {
        self.free.with_allocator(|allocator| allocator.free_bytes())
    }
}

impl SpaceSource for Neighbour {
    fn take(&self, len: u64) -> Vec<Range<u64>> {
        self.free.take(len)
    }

    fn available(&self) -> u64 {
        self.free.available()
    }

    fn give(&self, extents: &[Range<u64>]) {
        for extent in extents {
            self.main
                .poke(extent.start, &vec![0xee; (extent.end - extent.start) as usize])
                .unwrap();
        }
        self.free.give(extents);
    }
}

/// As many as `BLUEFS_SEEDS` says, or else `default`.
pub(crate) fn seeds(default: u64) -> impl Iterator<Item = u64> {
    let count = std::env::var("BLUEFS_SEEDS").map_or(default, |count| count.parse().unwrap());
    (0..count).inspect(|seed| println!("seed {seed}"))
}

pub(crate) fn pattern(seed: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Makes a durable file.
pub(crate) fn put(fs: &BlueFs, name: &str, bytes: &[u8]) -> Result<()> {
    put_with(fs, name, bytes, Redundancy::Mirror)
}

pub(crate) fn put_with(
    fs: &BlueFs,
    name: &str,
    bytes: &[u8],
    redundancy: Redundancy,
) -> Result<()> {
    let mut file = fs.create_with(name, redundancy)?;
    file.append(bytes)?;
    file.close()?;
    fs.sync()
}

/// Makes a durable file of all the space that there is.
pub(crate) fn fill(fs: &BlueFs) {
    let (mut file, block) = (fs.create("filler").unwrap(), pattern(0, 4096));
    let refusal = std::iter::repeat(&block).find_map(|block| file.append(block).err());
    assert!(matches!(refusal, Some(Error::NoSpace)));
    file.sync().unwrap();
}

/// Returns how many blocks have been repaired since the mount.
pub(crate) fn scrub(fs: &BlueFs) -> u64 {
    try_scrub(fs).unwrap()
}

pub(crate) fn try_scrub(fs: &BlueFs) -> Result<u64> {
    fs.scrub_log()?;
    for name in fs.list() {
        let (file, mut offset) = (fs.open(&name)?, 0);
        while let Some(step) = file.scrub(Purpose::Other, offset)? {
            assert!(step.is_whole);
            offset = step.range.end;
        }
    }
    Ok(fs.usage().repaired_blocks)
}

pub(crate) fn get(fs: &BlueFs, name: &str) -> Vec<u8> {
    read_all(&fs.open(name).unwrap())
}

pub(crate) fn read_all(reader: &FileReader) -> Vec<u8> {
    let mut bytes = vec![0; reader.len() as usize];
    assert_eq!(reader.read_at(0, &mut bytes).unwrap(), bytes.len());
    bytes
}
