//! nginx, with a worker for each core and no log.

use std::process::{Child, Command};

use super::*;

pub struct Nginx {
    pub url: String,
    master: Child,
    _folder: tempfile::TempDir,
}

impl Nginx {
    /// As a keep-alive reverse proxy.
    pub async fn to(upstream: u16) -> Self {
        Self::start(upstream, "", "").await
    }

    /// The same, with these options of `listen` and these directives in its server.
    pub async fn start(upstream: u16, options: &str, directives: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"))
            .concat();
        let config = format!(
            "daemon off; worker_processes auto; pid nginx.pid; events {{ worker_connections 4096; }}
             http {{
                 access_log off; keepalive_requests 10000000; {temporary}
                 upstream receiver {{ server 127.0.0.1:{upstream}; keepalive 128; keepalive_requests 10000000; }}
                 server {{
                     listen {address} reuseport {options}; {directives}
                     location / {{ proxy_pass http://receiver; proxy_http_version 1.1; proxy_set_header Connection \"\"; }}
                 }}
             }}"
        );
        std::fs::write(folder.path().join("nginx.conf"), config).unwrap();
        let mut command = Command::new("nginx");
        command
            .env("PATH", std::env::var("PATH").unwrap() + ":/usr/sbin")
            .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
            .arg(folder.path());
        let master = command.spawn().expect("nginx is needed: `make test` installs it");
        let nginx = Self { url: format!("http://{address}"), master, _folder: folder };
        until!(std::net::TcpStream::connect(address).is_ok());
        nginx
    }
}

impl Drop for Nginx {
    /// SIGKILL would leave the workers running.
    fn drop(&mut self) {
        unsafe { libc::kill(self.master.id() as i32, libc::SIGTERM) };
        let _ = self.master.wait();
    }
}
