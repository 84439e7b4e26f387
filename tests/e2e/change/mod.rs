//! Reloads, pins, DNS and stops cost no request.

mod dns;
mod dns_consul;
mod dns_early_refresh;
mod dns_search;
mod dns_servers;
mod drain;
mod fixtures;
mod listeners;
mod notify;
mod pins;
mod reload;
mod restart;
mod stop;
mod watch;
