//! Where Rust meets `shim.cc`, whose structs and functions are declared again here.
//!
//! The types in [`Calls`] state what C++ promises. It frees each box that it is given once, after
//! its last use. Whatever it lends is valid until the call returns.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::io::{self, ErrorKind};
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::slice;
use std::time::Duration;

use bluestore_bluefs::{Error, FileReader, Purpose, Result};
use librocksdb_sys::rocksdb_env_t;
use rocksdb::Env;

use super::file_system::FileSystem;
use super::output::Output;
use crate::rocks::status::to_io;

/// An `Env` whose files are those of `fs`, which is dropped with the last clone.
pub(in crate::rocks) fn new_env(fs: FileSystem) -> io::Result<Env> {
    let (calls, fs) = ((&raw const CALLS).cast(), Box::into_raw(Box::new(fs)).cast());
    // SAFETY: the calls are static, and the box is the type that they take.
    let env = unsafe { bluestore_kvstore_new_env(calls, fs) };
    if env.is_null() {
        return Err(io::Error::other("the RocksDB library is not the version of its headers"));
    }
    // SAFETY: RocksDB's C API allocated it, and nothing else refers to it.
    Ok(unsafe { Env::from_raw(env) })
}

unsafe extern "C" {
    fn bluestore_kvstore_new_env(calls: *const c_void, fs: *mut c_void) -> *mut rocksdb_env_t;
    fn bluestore_kvstore_fail(status: *mut c_void, failure: Failure, why: Bytes);
    fn bluestore_kvstore_push(names: *mut c_void, name: Bytes);
}

#[repr(C)]
struct Calls {
    drop_fs: extern "C" fn(Box<FileSystem>),
    list: extern "C" fn(&FileSystem, Bytes, Names, Status),
    len: extern "C" fn(&FileSystem, Bytes, Status) -> u64,
    rename: extern "C" fn(&FileSystem, Bytes, Bytes, Status),
    remove: extern "C" fn(&FileSystem, Bytes, Status),
    sync_names: extern "C" fn(&FileSystem, Status),
    free_space: extern "C" fn(&FileSystem, Status) -> u64,
    pause: extern "C" fn(&FileSystem, i32) -> i32,

    open: extern "C" fn(&FileSystem, Bytes, Status) -> Option<Box<FileReader>>,
    read: extern "C" fn(&FileReader, u64, Scratch, Job, Status) -> usize,
    drop_reader: extern "C" fn(Box<FileReader>),

    create: extern "C" fn(&FileSystem, Bytes, Status) -> Option<Box<Output>>,
    append: extern "C" fn(&Output, Bytes, Job, Status),
    sync: extern "C" fn(&Output, Status),
    close: extern "C" fn(&Output, Status),
    drop_writer: extern "C" fn(Box<Output>),
}

static CALLS: Calls = Calls {
    drop_fs: release,
    list,
    len,
    rename,
    remove,
    sync_names,
    free_space,
    pause,
    open,
    read,
    drop_reader: release,
    create,
    append,
    sync,
    close,
    drop_writer: release,
};

/// RocksDB uses and frees these on any of its threads, which is what the bounds are for.
extern "C" fn release<T: Send + Sync>(owned: Box<T>) {
    // There is nobody to tell.
    let _ = catch_unwind(AssertUnwindSafe(|| drop(owned)));
}

extern "C" fn list(fs: &FileSystem, folder: Bytes, mut names: Names, status: Status) {
    status.of(|| {
        fs.list(folder.text()?).iter().for_each(|name| names.push(name));
        Ok(())
    })
}

extern "C" fn len(fs: &FileSystem, path: Bytes, status: Status) -> u64 {
    status.of(|| fs.len(path.text()?))
}

extern "C" fn rename(fs: &FileSystem, from: Bytes, to: Bytes, status: Status) {
    status.of(|| fs.rename(from.text()?, to.text()?))
}

extern "C" fn remove(fs: &FileSystem, path: Bytes, status: Status) {
    status.of(|| fs.remove(path.text()?))
}

extern "C" fn sync_names(fs: &FileSystem, status: Status) {
    status.of(|| fs.sync_names())
}

extern "C" fn free_space(fs: &FileSystem, status: Status) -> u64 {
    status.of(|| Ok(fs.free_space()))
}

extern "C" fn pause(fs: &FileSystem, micros: i32) -> i32 {
    let pause = fs.pause(Duration::from_micros(micros.try_into().unwrap_or(0)));
    pause.as_micros().try_into().unwrap_or(micros)
}

extern "C" fn open(fs: &FileSystem, path: Bytes, status: Status) -> Option<Box<FileReader>> {
    status.of(|| Ok(Some(Box::new(fs.open(path.text()?)?))))
}

extern "C" fn read(
    file: &FileReader,
    offset: u64,
    scratch: Scratch,
    job: Job,
    status: Status,
) -> usize {
    status.of(|| file.read_for(job.into(), offset, scratch.zeroed()))
}

extern "C" fn create(fs: &FileSystem, path: Bytes, status: Status) -> Option<Box<Output>> {
    status.of(|| Ok(Some(Box::new(fs.create(path.text()?)?))))
}

extern "C" fn append(file: &Output, data: Bytes, job: Job, status: Status) {
    status.of(|| file.append(data.get(), job.into()))
}

extern "C" fn sync(file: &Output, status: Status) {
    status.of(|| file.sync())
}

extern "C" fn close(file: &Output, status: Status) {
    status.of(|| file.close())
}

/// A `&[u8]`.
#[repr(C)]
#[derive(Clone, Copy)]
struct Bytes<'a> {
    start: *const u8,
    len: usize,
    borrow: PhantomData<&'a [u8]>,
}

impl<'a> Bytes<'a> {
    fn new(text: &'a str) -> Self {
        Self { start: text.as_ptr(), len: text.len(), borrow: PhantomData }
    }

    fn get(self) -> &'a [u8] {
        if self.len == 0 {
            return &[];
        }
        // SAFETY: these are the bytes of a `str` or of a `rocksdb::Slice`, unchanged during 'a.
        unsafe { slice::from_raw_parts(self.start, self.len) }
    }

    /// These bytes as a path.
    fn text(self) -> Result<&'a str> {
        str::from_utf8(self.get())
            .map_err(|_| Error::NotFound(self.get().escape_ascii().to_string()))
    }
}

/// Memory to read into, which may be uninitialised.
#[repr(C)]
struct Scratch<'a> {
    start: *mut u8,
    len: usize,
    borrow: PhantomData<&'a mut [u8]>,
}

impl<'a> Scratch<'a> {
    fn zeroed(self) -> &'a mut [u8] {
        if self.len == 0 {
            return &mut [];
        }
        // SAFETY: RocksDB lends `len` bytes to this call alone, and they are initialised first.
        unsafe {
            self.start.write_bytes(0, self.len);
            slice::from_raw_parts_mut(self.start, self.len)
        }
    }
}

/// A `std::vector<std::string>*`.
#[repr(transparent)]
struct Names<'a>(*mut c_void, PhantomData<&'a mut ()>);

impl Names<'_> {
    fn push(&mut self, name: &str) {
        // SAFETY: only C++ makes a `Names`, from a live vector. It copies the name.
        unsafe { bluestore_kvstore_push(self.0, Bytes::new(name)) }
    }
}

/// A `rocksdb::IOStatus*`, which starts as OK.
#[repr(transparent)]
struct Status<'a>(*mut c_void, PhantomData<&'a mut ()>);

#[repr(u32)]
enum Failure {
    Other,
    NoSpace,
    NotFound,
}

/// What RocksDB says that it is doing.
#[repr(u32)]
#[expect(dead_code, reason = "C++ makes them")]
enum Job {
    Other,
    Flush,
    Compaction,
}

impl From<Job> for Purpose {
    fn from(job: Job) -> Self {
        match job {
            Job::Other => Self::RocksDbOther,
            Job::Flush => Self::RocksDbFlush,
            Job::Compaction => Self::RocksDbCompaction,
        }
    }
}

impl Status<'_> {
    /// Runs `call`. If it fails or panics, that goes into the status and the result is a default.
    fn of<T: Default>(self, call: impl FnOnce() -> Result<T>) -> T {
        let error = match catch_unwind(AssertUnwindSafe(call)) {
            Ok(Ok(value)) => return value,
            Ok(Err(error)) => to_io(error),
            Err(_) => io::Error::other("BlueFS panicked"),
        };
        let failure = match error.kind() {
            ErrorKind::StorageFull => Failure::NoSpace,
            ErrorKind::NotFound => Failure::NotFound,
            // Damage too: RocksDB would take corruption in its log for the end of that.
            _ => Failure::Other,
        };
        // SAFETY: only C++ makes a `Status`, from a live one. It copies the text.
        unsafe { bluestore_kvstore_fail(self.0, failure, Bytes::new(&error.to_string())) };
        T::default()
    }
}

#[cfg(test)]
mod tests {
    use librocksdb_sys::{rocksdb_create_default_env, rocksdb_create_mem_env, rocksdb_env_destroy};

    /// What `shim.cc` takes `rocksdb_env_t` to be.
    #[repr(C)]
    struct Assumed {
        rep: usize,
        is_default: u8,
    }

    #[test]
    fn rocksdb_env_t_is_a_pointer_and_a_flag() {
        let makers =
            [rocksdb_create_default_env, rocksdb_create_default_env, rocksdb_create_mem_env];
        // SAFETY: each is read while it is live, and the pinned version has this layout.
        let [default, again, in_memory] = makers.map(|make| unsafe {
            let env = make();
            let found = env.cast::<Assumed>().read();
            rocksdb_env_destroy(env);
            found
        });
        assert!(default.rep == again.rep && default.rep != in_memory.rep);
        assert_eq!((default.is_default, in_memory.is_default), (1, 0));
    }
}
