// SPDX-License-Identifier: GPL-2.0-only
/*
 * A page that says where this kernel keeps its TCP sockets and its qdiscs.
 * Dom0 reads those itself, so the node runs no instruction to be measured.
 */

#include <net/net_namespace.h>
#include <net/sch_generic.h>
#include <net/tcp.h>
#include <xen/page.h>

#include "card.h"

#define KERNEL_ROOTS (PTRS_PER_PGD / 2)

/* As in the daemon's introspection/map.rs. The fields after `cpus` are offsets. */
static struct kernel_map {
	/* The upper half of every page table's root, which never changes. */
	u64 roots[KERNEL_ROOTS];
	u64 buckets, bucket_count, namespaces, cpu_offsets, cpus;

	u64 socket_link, state, family, local_port, remote_port;
	u64 local_ipv4, remote_ipv4, local_ipv6, remote_ipv6;
	u64 cwnd, ssthresh, srtt, bytes_acked, retransmits;

	u64 namespace_link, devices, device_link, qdisc;
	u64 queue_stats, cpu_queue_stats, drops;
} map __aligned(PAGE_SIZE);

void map_init(void)
{
	struct inet_hashinfo *sockets = init_net.ipv4.tcp_death_row.hashinfo;

	BUILD_BUG_ON(sizeof(*sockets->ehash) != sizeof(void *));
	map.buckets = (u64)sockets->ehash;
	map.bucket_count = sockets->ehash_mask + 1;
	map.namespaces = (u64)&net_namespace_list;
	map.cpu_offsets = (u64)__per_cpu_offset;
	map.cpus = nr_cpu_ids;

	map.socket_link = offsetof(struct sock_common, skc_nulls_node);
	map.state = offsetof(struct sock_common, skc_state);
	map.family = offsetof(struct sock_common, skc_family);
	map.local_port = offsetof(struct sock_common, skc_num);
	map.remote_port = offsetof(struct sock_common, skc_dport);
	map.local_ipv4 = offsetof(struct sock_common, skc_rcv_saddr);
	map.remote_ipv4 = offsetof(struct sock_common, skc_daddr);
	map.local_ipv6 = offsetof(struct sock_common, skc_v6_rcv_saddr);
	map.remote_ipv6 = offsetof(struct sock_common, skc_v6_daddr);
	map.cwnd = offsetof(struct tcp_sock, snd_cwnd);
	map.ssthresh = offsetof(struct tcp_sock, snd_ssthresh);
	map.srtt = offsetof(struct tcp_sock, srtt_us);
	map.bytes_acked = offsetof(struct tcp_sock, bytes_acked);
	map.retransmits = offsetof(struct tcp_sock, total_retrans);

	map.namespace_link = offsetof(struct net, list);
	map.devices = offsetof(struct net, dev_base_head);
	map.device_link = offsetof(struct net_device, dev_list);
	map.qdisc = offsetof(struct net_device, qdisc);
	map.queue_stats = offsetof(struct Qdisc, qstats);
	map.cpu_queue_stats = offsetof(struct Qdisc, cpu_qstats);
	map.drops = offsetof(struct gnet_stats_queue, drops);
}

/* A clone has other machine addresses, so this must come after the cloning. */
u64 map_publish(void)
{
	/* A paravirtual guest's tables hold those, as Dom0 needs. */
	memcpy(map.roots, current->active_mm->pgd + KERNEL_ROOTS, sizeof(map.roots));
	return xen_page_to_gfn(vmalloc_to_page(&map));
}
