//! The OAuth2 token endpoint of tests/checkers/token_server.py.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader};

use super::script::command;
use super::*;

pub const CLIENT_ID: &str = "hook yard:1";
pub const CLIENT_SECRET: &str = "client-marker+/=%41&é~";

pub struct TokenServer {
    pub port: u16,
    _process: tokio::process::Child,
}

impl TokenServer {
    /// Also makes the Secret `client`, whose secret ends in a newline.
    pub async fn start(site: &Site) -> Self {
        site.secret("client", json!({"CLIENT_ID": CLIENT_ID, "CLIENT_SECRET": format!("{CLIENT_SECRET}\n")})).await;
        let mut python =
            command(&format!("{ROOT}/tools/python"), &["tests/checkers/token_server.py", CLIENT_ID, CLIENT_SECRET]);
        let mut process = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let line = BufReader::new(process.stdout.take().unwrap()).lines().next_line().await.unwrap();
        Self { port: line.expect("the token server did not start").parse().unwrap(), _process: process }
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}/token", self.port)
    }

    /// Each has `token`, `form` and `basic`.
    pub async fn grants(&self) -> Vec<Value> {
        let answer = Answer::to(http_client(None).get(self.url().replace("token", "grants"))).await;
        answer.json().as_array().unwrap().clone()
    }

    /// The `Authorization` for each grant.
    pub async fn bearers(&self) -> Vec<String> {
        Vec::from_iter(self.grants().await.iter().map(|grant| format!("Bearer {}", text(&grant["token"]))))
    }
}
