//! What `pg_hba.conf` and PAM ask of the operating system: its addresses, names and users.

use std::mem::size_of_val;
use std::net::{IpAddr, ToSocketAddrs};
use std::ptr;

use pg_bearer_core::Outage;

use super::thread::wait_for;
use super::{c_string, copy_text};

/// `None` for another family.
///
/// # Safety
///
/// `socket` is null, or points to a socket address of the size that its family needs.
pub(super) unsafe fn ip_address<T>(socket: *const T) -> Option<IpAddr> {
    // SAFETY: as the caller guarantees.
    unsafe {
        match i32::from(socket.cast::<libc::sockaddr>().as_ref()?.sa_family) {
            libc::AF_INET => {
                Some(socket.cast::<libc::sockaddr_in>().read_unaligned().sin_addr.s_addr.to_ne_bytes().into())
            }
            libc::AF_INET6 => {
                Some(socket.cast::<libc::sockaddr_in6>().read_unaligned().sin6_addr.s6_addr.into())
            }
            _ => None,
        }
    }
}

/// Each interface's address and mask.
pub(super) fn interfaces() -> Vec<(IpAddr, IpAddr)> {
    let (mut list, mut found) = (ptr::null_mut(), Vec::new());
    // SAFETY: the list is valid until it is freed, and an address has the size that its family needs.
    unsafe {
        if libc::getifaddrs(&mut list) != 0 {
            return found;
        }
        for interface in std::iter::successors(list.as_ref(), |interface| interface.ifa_next.as_ref()) {
            found.extend(ip_address(interface.ifa_addr).zip(ip_address(interface.ifa_netmask)));
        }
        libc::freeifaddrs(list);
    }
    found
}

/// The address's host name, if that name leads back to it, as `check_hostname` in `hba.c` demands.
pub(crate) fn host_name(address: IpAddr) -> Option<String> {
    let leads_back = move |name: &String| {
        (name.as_str(), 0).to_socket_addrs().is_ok_and(|mut found| found.any(|found| found.ip() == address))
    };
    wait_for(move || Ok::<_, Outage>(reverse_lookup(address).filter(leads_back))).ok()?
}

fn reverse_lookup(address: IpAddr) -> Option<String> {
    let mut name = [0; libc::NI_MAXHOST as usize];
    // SAFETY: zeros are a valid socket address. Each is passed with its own size, as is the buffer,
    // which holds a C string after success.
    unsafe {
        let (mut v4, mut v6): (libc::sockaddr_in, libc::sockaddr_in6) = std::mem::zeroed();
        let (socket, size) = match address {
            IpAddr::V4(address) => {
                (v4.sin_family, v4.sin_addr.s_addr) =
                    (libc::AF_INET as _, u32::from_ne_bytes(address.octets()));
                ((&raw const v4).cast(), size_of_val(&v4))
            }
            IpAddr::V6(address) => {
                (v6.sin6_family, v6.sin6_addr.s6_addr) = (libc::AF_INET6 as _, address.octets());
                ((&raw const v6).cast(), size_of_val(&v6))
            }
        };
        let buffer = name.as_mut_ptr();
        let status = libc::getnameinfo(
            socket,
            size as _,
            buffer,
            libc::NI_MAXHOST,
            ptr::null_mut(),
            0,
            libc::NI_NAMEREQD,
        );
        if status == 0 { copy_text(buffer) } else { None }
    }
}

pub(crate) fn has_user(name: &str) -> bool {
    // SAFETY: the argument is a C string, and the result is only compared.
    !unsafe { libc::getpwnam(c_string(name).as_ptr()) }.is_null()
}
