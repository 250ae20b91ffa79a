// A rocksdb::FileSystem that forwards every call to Rust. It decides nothing.
//
// The structs and the extern "C" functions are declared a second time in ffi.rs. Whatever Rust
// calls is noexcept, so running out of memory ends the process, as it does in Rust.

#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "rocksdb/c.h"
#include "rocksdb/env.h"
#include "rocksdb/file_system.h"
#include "rocksdb/system_clock.h"
#include "rocksdb/version.h"

static_assert(ROCKSDB_MAJOR == 11 && ROCKSDB_MINOR == 8,
              "compare rocksdb_env_t with db/c.cc, and FileSystem with its header");

// Private to RocksDB's db/c.cc, from which this is copied.
struct rocksdb_env_t {
  rocksdb::Env* rep;
  bool is_default;
};

namespace bluestore_kvstore {

using namespace rocksdb;

struct Bytes {
  const char* start;
  size_t len;
};

struct Scratch {
  char* start;
  size_t len;
};

enum class Failure : uint32_t { kOther, kNoSpace, kNotFound };

enum class Job : uint32_t { kOther, kFlush, kCompaction };

// A call that fails says so through its last argument. `fs`, `reader` and `writer` are Rust's.
struct Calls {
  void (*drop_fs)(void* fs);
  void (*list)(const void* fs, Bytes folder, std::vector<std::string>* names, IOStatus*);
  uint64_t (*len)(const void* fs, Bytes path, IOStatus*);
  void (*rename)(const void* fs, Bytes from, Bytes to, IOStatus*);
  void (*remove)(const void* fs, Bytes path, IOStatus*);
  void (*sync_names)(const void* fs, IOStatus*);
  uint64_t (*free_space)(const void* fs, IOStatus*);
  int32_t (*pause)(const void* fs, int32_t micros);

  void* (*open)(const void* fs, Bytes path, IOStatus*);
  size_t (*read)(const void* reader, uint64_t offset, Scratch into, Job, IOStatus*);
  void (*drop_reader)(void* reader);

  void* (*create)(const void* fs, Bytes path, IOStatus*);
  void (*append)(const void* writer, Bytes data, Job, IOStatus*);
  void (*sync)(const void* writer, IOStatus*);
  void (*close)(const void* writer, IOStatus*);
  void (*drop_writer)(void* writer);
};

namespace {

using Owned = std::unique_ptr<void, void (*)(void*)>;
using Io = const IOOptions&;
using Debug = IODebugContext*;
using Path = const std::string&;

Bytes bytes(const Slice& slice) { return {slice.data(), slice.size()}; }

Job job_of(Io io) {
  return io.io_activity == Env::IOActivity::kFlush        ? Job::kFlush
         : io.io_activity == Env::IOActivity::kCompaction ? Job::kCompaction
                                                          : Job::kOther;
}

template <typename Call, typename... Args>
IOStatus status_of(Call call, Args... args) {
  IOStatus status;
  call(args..., &status);
  return status;
}

class RandomFile final : public FSRandomAccessFile {
 public:
  RandomFile(const Calls& calls, Owned reader) : calls_(calls), reader_(std::move(reader)) {}

  IOStatus Read(uint64_t offset, size_t len, Io io, Slice* result, char* scratch,
                Debug) const override {
    IOStatus status;
    len = calls_.read(reader_.get(), offset, {scratch, len}, job_of(io), &status);
    *result = Slice(scratch, len);
    return status;
  }

 private:
  const Calls& calls_;
  Owned reader_;
};

class SequentialFile final : public FSSequentialFile {
 public:
  SequentialFile(const Calls& calls, Owned reader) : file_(calls, std::move(reader)) {}

  IOStatus Read(size_t len, Io io, Slice* result, char* scratch, Debug debug) override {
    IOStatus status = file_.Read(offset_, len, io, result, scratch, debug);
    offset_ += result->size();
    return status;
  }

  IOStatus Skip(uint64_t len) override {
    offset_ += len;
    return IOStatus::OK();
  }

 private:
  RandomFile file_;
  uint64_t offset_ = 0;
};

class WritableFile final : public FSWritableFile {
 public:
  WritableFile(const Calls& calls, Owned writer) : calls_(calls), writer_(std::move(writer)) {}

  using FSWritableFile::Append;
  IOStatus Append(const Slice& data, Io io, Debug) override {
    IOStatus status = status_of(calls_.append, writer_.get(), bytes(data), job_of(io));
    len_ += status.ok() ? data.size() : 0;
    return status;
  }

  IOStatus Sync(Io, Debug) override { return status_of(calls_.sync, writer_.get()); }
  IOStatus Close(Io, Debug) override { return status_of(calls_.close, writer_.get()); }
  IOStatus Flush(Io, Debug) override { return IOStatus::OK(); }
  uint64_t GetFileSize(Io, Debug) override { return len_; }
  bool IsSyncThreadSafe() const override { return true; }

 private:
  const Calls& calls_;
  Owned writer_;
  uint64_t len_ = 0;
};

class Folder final : public FSDirectory {
 public:
  Folder(const Calls& calls, std::shared_ptr<void> fs) : calls_(calls), fs_(std::move(fs)) {}

  IOStatus Fsync(Io, Debug) override { return status_of(calls_.sync_names, fs_.get()); }
  IOStatus Close(Io, Debug) override { return IOStatus::OK(); }

 private:
  const Calls& calls_;
  std::shared_ptr<void> fs_;
};

class SilentLogger final : public Logger {
 public:
  void Logv(const char*, va_list) override {}
  void Logv(InfoLogLevel, const char*, va_list) override {}
};

class Shim final : public FileSystem {
 public:
  Shim(const Calls& calls, std::shared_ptr<void> fs) : calls_(calls), fs_(std::move(fs)) {}

  const char* Name() const override { return "BlueFS"; }

  // Without kFSPrefetch, RocksDB reads ahead into buffers of its own.
  void SupportedOps(int64_t& ops) override { ops = 0; }

  IOStatus NewSequentialFile(Path path, const FileOptions&,
                             std::unique_ptr<FSSequentialFile>* result, Debug) override {
    return Wrap<SequentialFile>(calls_.open, calls_.drop_reader, path, result);
  }

  IOStatus NewRandomAccessFile(Path path, const FileOptions&,
                               std::unique_ptr<FSRandomAccessFile>* result, Debug) override {
    return Wrap<RandomFile>(calls_.open, calls_.drop_reader, path, result);
  }

  IOStatus NewWritableFile(Path path, const FileOptions&, std::unique_ptr<FSWritableFile>* result,
                           Debug) override {
    return Wrap<WritableFile>(calls_.create, calls_.drop_writer, path, result);
  }

  IOStatus NewDirectory(Path, Io, std::unique_ptr<FSDirectory>* result, Debug) override {
    *result = std::make_unique<Folder>(calls_, fs_);
    return IOStatus::OK();
  }

  IOStatus NewLogger(Path, Io, std::shared_ptr<Logger>* result, Debug) override {
    *result = std::make_shared<SilentLogger>();
    return IOStatus::OK();
  }

  IOStatus GetChildren(Path folder, Io, std::vector<std::string>* names, Debug) override {
    names->clear();
    return status_of(calls_.list, fs_.get(), bytes(folder), names);
  }

  IOStatus GetFileSize(Path path, Io, uint64_t* len, Debug) override {
    IOStatus status;
    *len = calls_.len(fs_.get(), bytes(path), &status);
    return status;
  }

  IOStatus FileExists(Path path, Io, Debug) override {
    IOStatus status = status_of(calls_.len, fs_.get(), bytes(path));
    return status.IsPathNotFound() ? IOStatus::NotFound() : status;
  }

  IOStatus RenameFile(Path from, Path to, Io, Debug) override {
    return status_of(calls_.rename, fs_.get(), bytes(from), bytes(to));
  }

  IOStatus DeleteFile(Path path, Io, Debug) override {
    return status_of(calls_.remove, fs_.get(), bytes(path));
  }

  IOStatus GetFreeSpace(Path, Io, uint64_t* bytes, Debug) override {
    IOStatus status;
    *bytes = calls_.free_space(fs_.get(), &status);
    return status;
  }

  IOStatus GetAbsolutePath(Path path, Io, std::string* absolute, Debug) override {
    *absolute = path;
    return IOStatus::OK();
  }

  // Rust has settled who may open the database before RocksDB asks.
  IOStatus LockFile(Path, Io, FileLock** lock, Debug) override {
    *lock = &lock_;
    return IOStatus::OK();
  }
  IOStatus UnlockFile(FileLock*, Io, Debug) override { return IOStatus::OK(); }

  // BlueFS has no folders and no times.
  IOStatus CreateDir(Path, Io, Debug) override { return IOStatus::OK(); }
  IOStatus CreateDirIfMissing(Path, Io, Debug) override { return IOStatus::OK(); }
  IOStatus DeleteDir(Path, Io, Debug) override { return IOStatus::NotSupported(); }
  IOStatus IsDirectory(Path, Io, bool*, Debug) override { return IOStatus::NotSupported(); }
  IOStatus GetTestDirectory(Io, std::string*, Debug) override { return IOStatus::NotSupported(); }
  IOStatus GetFileModificationTime(Path, Io, uint64_t*, Debug) override {
    return IOStatus::NotSupported();
  }

 private:
  template <typename File, typename Base>
  IOStatus Wrap(void* (*make)(const void*, Bytes, IOStatus*), void (*drop)(void*), Path path,
                std::unique_ptr<Base>* result) {
    IOStatus status;
    Owned file(make(fs_.get(), bytes(path), &status), drop);
    *result = file ? std::make_unique<File>(calls_, std::move(file)) : nullptr;
    return status;
  }

  const Calls& calls_;
  std::shared_ptr<void> fs_;
  FileLock lock_;
};

// Asks Rust how long each of RocksDB's pauses is to be.
class Clock final : public SystemClockWrapper {
 public:
  Clock(const Calls& calls, const std::shared_ptr<void>& fs)
      : SystemClockWrapper(SystemClock::Default()), calls_(calls), fs_(fs) {}

  const char* Name() const override { return "BlueFSClock"; }

  void SleepForMicroseconds(int micros) override {
    if (auto fs = fs_.lock()) micros = calls_.pause(fs.get(), micros);
    SystemClockWrapper::SleepForMicroseconds(micros);
  }

 private:
  const Calls& calls_;
  std::weak_ptr<void> fs_;
};

// This borrows the default Env's thread pools, and leaves them running when it is deleted.
class ShimEnv final : public EnvWrapper {
 public:
  ShimEnv(const Calls& calls, const std::shared_ptr<void>& fs)
      : EnvWrapper(NewCompositeEnv(std::make_shared<Shim>(calls, fs))) {
    file_system_ = target()->GetFileSystem();
    system_clock_ = std::make_shared<Clock>(calls, fs);
  }

  const char* Name() const override { return "BlueFSEnv"; }
};

// Whether the library that was linked is the one whose headers and struct are used here.
bool library_matches(const rocksdb_env_t& default_env) {
  return GetRocksVersionAsString(false) ==
             std::to_string(ROCKSDB_MAJOR) + "." + std::to_string(ROCKSDB_MINOR) &&
         default_env.rep == Env::Default() && default_env.is_default;
}

}  // namespace

// Takes `fs` over, even if it fails, which it says with null. `calls` must live for ever.
extern "C" rocksdb_env_t* bluestore_kvstore_new_env(const Calls* calls, void* fs) noexcept {
  Owned owned(fs, calls->drop_fs);
  // RocksDB allocates what it will free.
  rocksdb_env_t* env = rocksdb_create_default_env();
  if (!library_matches(*env)) {
    rocksdb_env_destroy(env);
    return nullptr;
  }
  env->rep = new ShimEnv(*calls, std::move(owned));
  env->is_default = false;
  return env;
}

extern "C" void bluestore_kvstore_fail(IOStatus* status, Failure failure, Bytes why) noexcept {
  const Slice text(why.start, why.len);
  *status = failure == Failure::kNoSpace    ? IOStatus::NoSpace(text)
            : failure == Failure::kNotFound ? IOStatus::PathNotFound(text)
                                            : IOStatus::IOError(text);
}

extern "C" void bluestore_kvstore_push(std::vector<std::string>* names, Bytes name) noexcept {
  names->emplace_back(name.start, name.len);
}

}  // namespace bluestore_kvstore
