//! Preloaded into the operator alone, this gives it a small or slow disk, another clock, no IPv6, a log that nobody
//! reads, or a death at a chosen write.
//!
//! `SHIM_FOLDER` names the folder that stands for the volume, and `SHIM_DIALS` a file of settings, which
//! tests/support/machine.rs changes while the process runs. It is for 64-bit Linux with glibc.

// Each function has the contract of the one in the C library that it stands in front of.
#![allow(clippy::missing_safety_doc)]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// 0 leaves each as it is.
#[repr(C)]
struct Dials {
    capacity: AtomicI64,
    /// Whether `statvfs` tells of the capacity.
    admits_capacity: AtomicI64,
    sync_micros: AtomicI64,
    syncs_hang: AtomicI64,
    syncs_fail: AtomicI64,
    clock_seconds: AtomicI64,
    writes_until_death: AtomicI64,
    no_ipv6: AtomicI64,
    log_hangs: AtomicI64,
}

const EIO: c_int = 5;
const ENOSPC: c_int = 28;
const EAFNOSUPPORT: c_int = 97;
const AF_INET6: c_int = 10;
const STDERR: c_int = 2;
const SIGKILL: c_int = 9;
const CLOCK_REALTIME: c_int = 0;
const READ_AND_WRITE: c_int = 3;
const MAP_SHARED: c_int = 1;
const RTLD_NEXT: *mut c_void = -1_isize as *mut c_void;

unsafe extern "C" {
    fn dlsym(handle: *mut c_void, name: *const c_char) -> *mut c_void;
    fn mmap(
        address: *mut c_void,
        length: usize,
        protection: c_int,
        flags: c_int,
        file: c_int,
        offset: i64,
    ) -> *mut c_void;
    fn raise(signal: c_int) -> c_int;
    fn __errno_location() -> *mut c_int;
}

static DIALS: LazyLock<&Dials> = LazyLock::new(|| {
    let path = std::env::var_os("SHIM_DIALS").expect("SHIM_DIALS is set");
    let file = std::fs::File::options().read(true).write(true).open(path).expect("the dials are there");
    unsafe { &*mmap(std::ptr::null_mut(), size_of::<Dials>(), READ_AND_WRITE, MAP_SHARED, file.as_raw_fd(), 0).cast() }
});
static FOLDER: LazyLock<PathBuf> =
    LazyLock::new(|| std::env::var_os("SHIM_FOLDER").expect("SHIM_FOLDER is set").into());

/// The C library's own function.
macro_rules! real {
    ($name:literal, $type:ty) => {{
        static REAL: LazyLock<$type> = LazyLock::new(|| unsafe {
            std::mem::transmute::<*mut c_void, $type>(dlsym(RTLD_NEXT, CStr::as_ptr($name)))
        });
        *REAL
    }};
}

fn fail(code: c_int) -> c_int {
    unsafe { *__errno_location() = code };
    -1
}

fn used() -> i64 {
    let files = FOLDER.read_dir().into_iter().flatten().flatten();
    files.filter_map(|file| file.metadata().ok()).map(|file| file.len() as i64).sum()
}

fn has_room(file: c_int, new_end: i64) -> bool {
    let (capacity, link) = (DIALS.capacity.load(Relaxed), format!("/proc/self/fd/{file}"));
    if capacity == 0 {
        return true;
    }
    let growth = new_end - Path::new(&link).metadata().map_or(0, |file| file.len() as i64);
    growth <= 0
        || !Path::new(&link).read_link().is_ok_and(|path| path.starts_with(&*FOLDER))
        || used() + growth <= capacity
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pwrite64(file: c_int, bytes: *const c_void, count: usize, offset: i64) -> isize {
    if DIALS.writes_until_death.load(Relaxed) > 0 && DIALS.writes_until_death.fetch_sub(1, Relaxed) == 1 {
        unsafe { raise(SIGKILL) };
    }
    if !has_room(file, offset + count as i64) {
        return fail(ENOSPC) as isize;
    }
    real!(c"pwrite64", extern "C" fn(c_int, *const c_void, usize, i64) -> isize)(file, bytes, count, offset)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn write(file: c_int, bytes: *const c_void, count: usize) -> isize {
    while file == STDERR && DIALS.log_hangs.load(Relaxed) != 0 {
        std::thread::sleep(Duration::from_millis(1));
    }
    real!(c"write", extern "C" fn(c_int, *const c_void, usize) -> isize)(file, bytes, count)
}

fn sync(file: c_int, real: extern "C" fn(c_int) -> c_int) -> c_int {
    while DIALS.syncs_hang.load(Relaxed) != 0 {
        std::thread::sleep(Duration::from_millis(1));
    }
    std::thread::sleep(Duration::from_micros(DIALS.sync_micros.load(Relaxed) as u64));
    if DIALS.syncs_fail.load(Relaxed) != 0 { fail(EIO) } else { real(file) }
}

#[unsafe(no_mangle)]
pub extern "C" fn fdatasync(file: c_int) -> c_int {
    sync(file, real!(c"fdatasync", extern "C" fn(c_int) -> c_int))
}

#[unsafe(no_mangle)]
pub extern "C" fn fsync(file: c_int) -> c_int {
    sync(file, real!(c"fsync", extern "C" fn(c_int) -> c_int))
}

/// The start of `struct statvfs`.
#[repr(C)]
pub struct Blocks {
    preferred_size: u64,
    size: u64,
    all: u64,
    free: u64,
    available: u64,
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn statvfs64(path: *const c_char, blocks: *mut Blocks) -> c_int {
    let result = real!(c"statvfs64", extern "C" fn(*const c_char, *mut Blocks) -> c_int)(path, blocks);
    let capacity = DIALS.capacity.load(Relaxed);
    if result == 0 && capacity > 0 && DIALS.admits_capacity.load(Relaxed) != 0 {
        let (all, free) = (capacity as u64 / 4096, (capacity - used()).max(0) as u64 / 4096);
        unsafe { *blocks = Blocks { preferred_size: 4096, size: 4096, all, free, available: free } };
    }
    result
}

/// `time` is a `struct timespec`, whose seconds come first.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn clock_gettime(clock: c_int, time: *mut i64) -> c_int {
    let result = real!(c"clock_gettime", extern "C" fn(c_int, *mut i64) -> c_int)(clock, time);
    if result == 0 && clock == CLOCK_REALTIME {
        unsafe { *time += DIALS.clock_seconds.load(Relaxed) };
    }
    result
}

#[unsafe(no_mangle)]
pub extern "C" fn socket(family: c_int, kind: c_int, protocol: c_int) -> c_int {
    if family == AF_INET6 && DIALS.no_ipv6.load(Relaxed) != 0 {
        return fail(EAFNOSUPPORT);
    }
    real!(c"socket", extern "C" fn(c_int, c_int, c_int) -> c_int)(family, kind, protocol)
}
