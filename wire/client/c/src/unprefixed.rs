//! Exports the calls whose names have no `imip_` prefix, such as `send_message` and `leave`.
//!
//! A program may have a function of one of these names itself. So each is in a module of its own, which becomes an
//! object file of its own in `libimip.a`, and nothing in the library refers to it. The linker then takes that file only
//! for a program that lacks the function. The workspace sets `codegen-units` high enough that rustc merges no modules.

use std::ffi::{c_char, c_int, c_uint, c_ulong, c_ushort};

use crate::boundary::{Buffer, Out, Text};

macro_rules! export {
    ($($module:ident::$name:ident($($argument:ident: $type:ty),* $(,)?) -> $output:ty;)*) => {$(
        mod $name {
            use super::*;

            #[unsafe(no_mangle)]
            #[allow(unused_unsafe, reason = "only some of the calls are unsafe")]
            unsafe extern "C" fn $name($($argument: $type),*) -> $output {
                // SAFETY: the caller keeps to the header, which is all that the call asks for.
                unsafe { crate::$module::$name($($argument),*) }
            }
        }
    )*};
}

export! {
    commlib::cl_errstr(n: c_int) -> *const c_char;
    commlib::set_commlib_param(param: c_int, intval: c_int, strval: Text<'_>) -> c_int;
    commlib::enroll(name: Text<'_>, id: Option<&mut c_ushort>) -> c_int;
    commlib::leave() -> c_int;
    commlib::send_message(
        synchron: c_int,
        tocomproc: Text<'_>,
        toid: c_int,
        tohost: Text<'_>,
        buffer: *const u8,
        buflen: c_int,
        mid: Out<c_ulong>,
    ) -> c_int;
    commlib::receive_message(
        fromcommproc: Buffer,
        fromid: Option<&mut c_ushort>,
        fromhost: Buffer,
        buffer: Out<*mut u8>,
        buflen: Out<c_ulong>,
        synchron: c_int,
    ) -> c_int;
    commlib::last_ack_message(mid: Out<c_ulong>) -> c_int;
    commlib::ask_commproc(host: Text<'_>, commprocname: Text<'_>, commprocid: c_ushort) -> c_uint;
    commlib::getuniquehostname(hostin: Buffer, hostout: Buffer, refresh_aliases: c_int) -> c_int;
    commlib::cntl(cntl_operation: c_ushort, arg: c_ulong) -> c_int;
    ecs::send_msg(file_name: Text<'_>, node_name: Text<'_>, flags: Text<'_>) -> c_int;
    ecs::ecs_put_msg(file_name: Text<'_>, node_name: Text<'_>, flags: Text<'_>) -> c_int;
}
