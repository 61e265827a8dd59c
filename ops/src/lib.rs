//! IMIP's programs. Each `main` is one call into this library: [`node`] for `mi_hub` and `mi_mux`, [`ctl`] for
//! `imipctl`, [`proxy`] for `mi_proxy`, [`its`] for `its`, [`commd`] for `tstsnd`, `tstrcv` and `commdcntl`.
//!
//! [`settings`] reads a program's flags, [`daemon`] holds what every daemon does around its real work, and [`exit`]
//! turns the outcome into one line and a status.

pub mod commd;
pub mod ctl;
pub mod daemon;
pub mod exit;
pub mod its;
pub mod node;
pub mod proxy;
pub mod settings;

use clap::{Command, CommandFactory};

/// Each program's command line, for making man pages and shell completions.
pub fn commands() -> Vec<Command> {
    vec![
        ctl::CtlFlags::command(),
        imip_ecs::cli::Ecs::command(),
        imip_ecs::cli::Ecstool::command(),
        its::ItsFlags::command(),
        node::hub::HubFlags::command(),
        node::mux::MuxFlags::command(),
        proxy::flags::ProxyFlags::command(),
        commd::send::SendFlags::command(),
        commd::receive::ReceiveFlags::command(),
        commd::control::ControlFlags::command(),
    ]
}
