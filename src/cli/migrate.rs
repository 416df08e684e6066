//! `hookyard migrate`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use crate::store::Location;
use crate::store::migrate::{Moved, sqlite_to_postgres};

#[derive(clap::Args)]
pub struct Args {
    /// The SQLite file. No operator may have it open
    #[arg(long, value_name = "PATH")]
    from: PathBuf,
    /// The postgres:// URL of a database that holds no store yet
    #[arg(long, env = "HOOKYARD_MIGRATE_TO", hide_env_values = true, value_name = "URL")]
    to: String,
}

pub fn run(args: &Args) -> anyhow::Result<bool> {
    let Location::Postgres(address) = Location::parse(&args.to).map_err(|cause| anyhow::anyhow!("--to: {cause}"))?
    else {
        anyhow::bail!("--to must be a postgres:// URL");
    };
    let mut last: Option<(String, Instant)> = None;
    let moved = sqlite_to_postgres(&args.from, *address, |table, copied, total| {
        if copied == total
            || last.as_ref().is_none_or(|(shown, at)| shown != table || at.elapsed() > Duration::from_secs(1))
        {
            eprintln!("{table}: {copied} of {total} rows");
            last = Some((table.to_owned(), Instant::now()));
        }
    })?;
    super::output::print(match moved {
        Moved::Now => {
            "The store is in PostgreSQL. Start the operator on it, and not on the file again: that would send its backlog twice.\n"
        }
        Moved::Before => "This store was moved here before. Nothing was copied.\n",
    });
    Ok(true)
}
