//! What all triggers' requests share.

use hyper_util::client::proxy::matcher::Matcher;

use super::egress::Egress;
use super::jwt::TokenIssuer;
use crate::tls::Trust;

pub struct Outbound {
    pub egress: Egress,
    pub trust: Trust,
    pub proxies: Matcher,
    pub tokens: TokenIssuer,
    pub cluster_name: String,
}
