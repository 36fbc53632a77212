#!/bin/sh
# BusyBox's DHCP clients call this with what has happened, and with the lease in their variables.
# shellcheck disable=SC2154
PATH=/.vtsim/bin

if [ "$1" = deconfig ]; then
    ip link set dev "$interface" up
    # udhcpc6 has this script too, and must leave IPv4 alone.
    [ "$(cat "/proc/$PPID/comm")" = udhcpc6 ] || ip -4 address flush dev "$interface"
    exit
fi
[ "$1" = bound ] || [ "$1" = renew ] || exit 0

if [ -n "$ipv6" ]; then
    [ "$1" = renew ] || ip -6 address add "$ipv6/128" dev "$interface"
elif [ -n "$ip" ]; then
    ip -4 address show dev "$interface" | grep -qF " $ip/" ||
        ip -4 address add "$ip/${mask:-32}" broadcast "${broadcast:-+}" dev "$interface"
    [ -z "$mtu" ] || ip link set dev "$interface" mtu "$mtu"
    # These are pairs of a destination and a gateway. If there are any, the router does not count.
    # shellcheck disable=SC2086
    set -- ${staticroutes:-${router:+0.0.0.0/0 ${router%% *}}}
    while [ $# -ge 2 ]; do
        ip -4 route replace "$1" via "$2" dev "$interface"
        shift 2
    done
fi
if [ -n "$dns" ]; then
    {
        [ -z "$search$domain" ] || echo "search ${search:-$domain}"
        for server in $dns; do echo "nameserver $server"; done
    } >/etc/resolv.conf
fi
