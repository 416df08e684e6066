//! Reaching the API server through a kubeconfig's proxy, beside kubectl.

use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::script::feed;
use crate::support::*;
use crate::transport::{raw_server, read_head};

async fn read_counted(stream: &mut TcpStream) -> Option<Vec<u8>> {
    let mut bytes = vec![0; stream.read_u8().await.ok()?.into()];
    stream.read_exact(&mut bytes).await.ok()?;
    Some(bytes)
}

async fn socks_handshake(stream: &mut TcpStream, needs_password: bool) -> Option<()> {
    stream.read_u8().await.ok()?;
    let method = if needs_password { 2 } else { 0 };
    read_counted(stream).await.filter(|offered| offered.contains(&method))?;
    stream.write_all(&[5, method]).await.ok()?;
    if needs_password {
        stream.read_u8().await.ok()?;
        read_counted(stream).await.filter(|user| user == b"user")?;
        read_counted(stream).await.filter(|password| password == b"p@ss")?;
        stream.write_all(&[1, 0]).await.ok()?;
    }
    // The target is an IPv4 address.
    stream.read_exact(&mut [0; 10]).await.ok()?;
    stream.write_all(&[5, 0, 0, 1, 127, 0, 0, 1, 0, 0]).await.ok()
}

#[tokio::test]
async fn the_kubeconfigs_proxy_is_used_and_the_environments_is_not_for_this_machine() {
    let site = Site::new().await;
    let (port, original) = (site.cluster.port, std::fs::read(site.cluster.folder.join("kubeconfig")).unwrap());
    for (start, is_named) in
        [("http://", true), ("socks5://", true), ("socks5://user:p%40ss@", true), ("http://", false)]
    {
        let tunnels = Arc::new(AtomicUsize::new(0));
        let counted = tunnels.clone();
        let proxy = raw_server(move |mut near| {
            let counted = counted.clone();
            async move {
                if start == "http://" {
                    read_head(&mut near).await?;
                    near.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.ok()?;
                } else {
                    socks_handshake(&mut near, start.contains('@')).await?;
                }
                counted.fetch_add(1, Ordering::Relaxed);
                let mut far = TcpStream::connect(("127.0.0.1", port)).await.ok()?;
                tokio::io::copy_bidirectional(&mut near, &mut far).await.ok().map(drop)
            }
        });
        let proxy = format!("{start}127.0.0.1:{}", proxy.await);
        let mut config: Value = serde_json::from_slice(&original).unwrap();
        if is_named {
            config["clusters"][0]["cluster"]["proxy-url"] = proxy.clone().into();
        }
        let file = site.file("kubeconfig", config.to_string());
        for (program, arguments) in [("kubectl", ["get", "wht"]), (BINARY, ["replay", "--all"])] {
            let mut command = site.cluster.command(program, &arguments);
            command.args(["-n", &site.namespace]).env("KUBECONFIG", &file).env("HTTPS_PROXY", &proxy);
            feed(command.env("NO_PROXY", if is_named { "*" } else { "example.com" }), "").await.ok();
            assert_eq!(tunnels.swap(0, Ordering::Relaxed) > 0, is_named, "{program} with {proxy}");
        }
    }
}
