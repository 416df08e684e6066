//! Versioned migrations, and the table `meta`.

use super::db::{Driver, params, record};
use super::{Result, StoreError};

/// The name in `meta` of the leader's term.
pub const TERM: &str = "leader-term";
/// The name in `meta` of the mark that `migrate` sets. Its text is the source's id, and its number is 1 once the move
/// is complete.
pub const MOVED_FROM: &str = "moved-from";

/// A script for both databases, and what each adds to it.
struct Migration {
    both: &'static str,
    sqlite: &'static str,
    postgres: &'static str,
}

/// A released migration is never edited.
const MIGRATIONS: [Migration; 2] = [
    Migration {
        both: include_str!("migrations/0001_initial.sql"),
        sqlite: "",
        postgres: include_str!("migrations/0001_postgres.sql"),
    },
    Migration {
        both: include_str!("migrations/0002_shared.sql"),
        sqlite: include_str!("migrations/0002_sqlite.sql"),
        postgres: include_str!("migrations/0002_postgres.sql"),
    },
];

record! {
    #[derive(Default)]
    pub struct Meta { pub number: i64, pub text: String }
}

/// Within a transaction, so that an interrupted upgrade leaves the old format. Returns the format that was found.
pub fn upgrade(driver: &mut dyn Driver) -> Result<i64> {
    driver.lock_schema()?;
    let version = meta(driver, "schema")?.unwrap_or_default().number;
    let known = MIGRATIONS.len() as i64;
    if version > known {
        return Err(StoreError::Refused(format!(
            "the store has schema version {version}, which is newer than the {known} that this Hookyard knows: \
                 run a newer Hookyard, or restore a backup from before the upgrade"
        )));
    }
    for (index, migration) in MIGRATIONS.iter().enumerate().skip(version.max(0) as usize) {
        for script in [migration.both, if driver.is_shared() { migration.postgres } else { migration.sqlite }] {
            driver.change_schema(script).map_err(|error| match error {
                StoreError::Failed(cause) if driver.is_shared() => StoreError::Failed(format!(
                    "it is due to go from format {version} to {known}, which takes a role that owns its tables: {cause}"
                )),
                other => other,
            })?;
        }
        set_meta(driver, "schema", index as i64 + 1, "")?;
    }
    if version == 0 {
        set_meta(driver, "store", 0, &uuid::Uuid::new_v4().to_string())?;
        set_meta(driver, TERM, 0, "")?;
    }
    Ok(version)
}

pub fn latest() -> i64 {
    MIGRATIONS.len() as i64
}

pub fn meta(driver: &mut dyn Driver, name: &str) -> Result<Option<Meta>> {
    driver.select_one("SELECT number, text FROM meta WHERE name = $1", params![name])
}

pub fn set_meta(driver: &mut dyn Driver, name: &str, number: i64, text: &str) -> Result<()> {
    let sql = "INSERT INTO meta VALUES ($1, $2, $3) ON CONFLICT (name) DO UPDATE SET number = $2, text = $3";
    driver.execute(sql, params![name, number, text])
}
