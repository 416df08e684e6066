//! A disk and a clock that a test can change under an operator, by way of tests/shim.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::LazyLock;

use super::*;

static SHIM: LazyLock<String> = LazyLock::new(|| {
    let (library, unfinished) = (
        format!("{}/shim.so", env!("CARGO_TARGET_TMPDIR")),
        format!("{}/{}", env!("CARGO_TARGET_TMPDIR"), unique("shim-")),
    );
    let arguments = ["--edition=2024", "--crate-type=cdylib", "-O", "tests/shim/lib.rs", "-o", &unfinished];
    assert!(std::process::Command::new("rustc").args(arguments).current_dir(ROOT).status().unwrap().success());
    std::fs::rename(unfinished, &library).unwrap();
    library
});

/// In the order of the shim's `Dials`.
#[derive(Clone, Copy)]
pub enum Dial {
    /// The bytes that the store's folder may take.
    Capacity,
    AdmitsCapacity,
    SyncMicros,
    SyncsHang,
    SyncsFail,
    ClockSeconds,
    WritesUntilDeath,
    NoIpv6,
    LogHangs,
}

pub struct Machine {
    dials: String,
}

impl Machine {
    pub fn new(site: &Site) -> Self {
        Self { dials: site.file(&unique("dials-"), [0; 4096]) }
    }

    /// 0 undoes it.
    pub fn set(&self, dial: Dial, value: i64) {
        let file = std::fs::File::options().write(true).open(&self.dials).unwrap();
        file.write_all_at(&value.to_ne_bytes(), dial as u64 * 8).unwrap();
    }

    pub fn spawn(&self, site: &Site, arguments: &[&str]) -> Operator {
        let folder = site.folder.path().join("store");
        let variables =
            [("LD_PRELOAD", &**SHIM), ("SHIM_DIALS", &self.dials), ("SHIM_FOLDER", folder.to_str().unwrap())];
        Operator::spawn(site, arguments, &variables)
    }

    pub async fn operator(&self, site: &Site, arguments: &[&str]) -> Operator {
        self.spawn(site, arguments).ready().await
    }
}

/// What a SQLite store's files take.
pub fn folder_bytes(store: &str) -> i64 {
    let files = Path::new(store).parent().unwrap().read_dir().unwrap();
    files.map(|file| file.unwrap().metadata().unwrap().len() as i64).sum()
}
