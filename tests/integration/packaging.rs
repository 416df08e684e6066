//! The steps of a release that need no registry and no GitHub.

use crate::support::script::{command, feed};
use crate::support::*;

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[tokio::test]
async fn a_release_has_one_version_and_its_files_agree() {
    let (cluster, folder) = (Cluster::shared().await, tempfile::tempdir().unwrap());
    let out = folder.path().join("out").to_str().unwrap().to_owned();
    let release = async |arguments: &[&str]| {
        feed(command("tools/release", arguments).env("OUT", &out).env("REPOSITORY", "Acme/Hooks"), "").await
    };
    release(&["check", &format!("v{VERSION}")]).await.ok();
    assert_has(release(&["check", "v9.9.9"]).await.failed(), "The tag is v9.9.9");
    // Any program will do, and a debug build takes long to pack.
    for step in [&["cli", "/usr/bin/true"][..], &["chart"], &["index"]] {
        release(step).await.ok();
    }

    let checked = feed(command("sha256sum", &["--check", "checksums.txt"]).current_dir(&out), "").await.ok();
    assert_eq!(checked.matches(": OK").count(), 2);
    let rendered = cluster.run("helm", &format!("template hookyard {out}/hookyard-{VERSION}.tgz"), "").await.ok();
    assert_has(rendered, &format!("image: \"ghcr.io/acme/hooks:{VERSION}\""));
    let krew = cluster::documents(&std::fs::read_to_string(format!("{out}/krew.yaml")).unwrap()).remove(0);
    let platform = &krew["spec"]["platforms"][0];
    assert_eq!(platform["selector"]["matchLabels"]["os"], "linux");
    let file = text(&platform["uri"])
        .strip_prefix(&format!("https://github.com/Acme/Hooks/releases/download/v{VERSION}/"))
        .unwrap();
    assert_has(
        run("sha256sum", &[&format!("{out}/{file}")], "").await.ok(),
        &format!("{}  ", text(&platform["sha256"])),
    );
    assert_eq!(run("tar", &["-tzf", &format!("{out}/{file}")], "").await.ok().trim(), platform["bin"]);
}
