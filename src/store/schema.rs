//! Versioned migrations, and the table `meta`.

use super::driver::{Driver, params};
use super::{Result, StoreError};

/// A released migration is never edited. Each entry is the shared script and what only PostgreSQL adds to it.
const MIGRATIONS: &[(&str, &str)] =
    &[(include_str!("migrations/0001_initial.sql"), include_str!("migrations/0001_postgres.sql"))];

pub fn upgrade(driver: &mut dyn Driver) -> Result<()> {
    atomically(driver, |driver| {
        driver.lock_schema()?;
        let (version, _) = meta(driver, "schema")?.unwrap_or_default();
        let known = MIGRATIONS.len() as i64;
        if version > known {
            return Err(StoreError::Refused(format!(
                "the store has schema version {version}, which is newer than the {known} that this Hookyard knows: \
                 run a newer Hookyard, or restore a backup from before the upgrade"
            )));
        }
        for (index, (shared, postgres)) in MIGRATIONS.iter().enumerate().skip(version.max(0) as usize) {
            driver.change_schema(shared)?;
            if driver.is_shared() {
                driver.change_schema(postgres)?;
            }
            set_meta(driver, "schema", index as i64 + 1, "")?;
        }
        if version == 0 {
            set_meta(driver, "store", 0, &uuid::Uuid::new_v4().to_string())?;
            set_meta(driver, "term", 0, "")?;
        }
        Ok(())
    })
}

pub fn atomically<T>(driver: &mut dyn Driver, work: impl FnOnce(&mut dyn Driver) -> Result<T>) -> Result<T> {
    let result = driver.begin().and_then(|()| work(driver)).and_then(|value| driver.commit().map(|()| value));
    if result.is_err() {
        driver.rollback();
    }
    result
}

pub fn meta(driver: &mut dyn Driver, name: &str) -> Result<Option<(i64, String)>> {
    let rows = driver.query("SELECT number, text FROM meta WHERE name = $1", params![name])?;
    Ok(rows.first().map(|row| (row.int(0), row.text(1))))
}

pub fn set_meta(driver: &mut dyn Driver, name: &str, number: i64, text: &str) -> Result<()> {
    let sql = "INSERT INTO meta VALUES ($1, $2, $3) ON CONFLICT (name) DO UPDATE SET number = $2, text = $3";
    driver.execute(sql, params![name, number, text])
}
