// SPDX-License-Identifier: GPL-2.0-only
/* The interface, as Linux and ethtool see it. */

#include <linux/bpf.h>
#include <linux/etherdevice.h>
#include <linux/ethtool.h>
#include <linux/if_vlan.h>
#include <net/xdp.h>

#include "card.h"

#define OFFLOADS (NETIF_F_SG | NETIF_F_IP_CSUM | NETIF_F_IPV6_CSUM | \
		  NETIF_F_TSO | NETIF_F_TSO6 | NETIF_F_TSO_ECN | NETIF_F_RXCSUM)

/* No qdisc can get a frame in while a large segment leaves. */
#define MAX_BURST_NS NSEC_PER_MSEC
#define MIN_SEGMENTS 2

static int open(struct net_device *dev)
{
	control_set_open(netdev_priv(dev), true);
	netif_start_queue(dev);
	return 0;
}

static int stop(struct net_device *dev)
{
	netif_stop_queue(dev);
	control_set_open(netdev_priv(dev), false);
	return 0;
}

static void get_stats(struct net_device *dev, struct rtnl_link_stats64 *stats)
{
	struct card *card = netdev_priv(dev);

	stats->tx_packets = card->tx.counts.frames;
	stats->tx_bytes = card->tx.counts.bytes;
	stats->tx_dropped = card->tx.counts.dropped;
	stats->rx_packets = card->rx.counts.frames;
	stats->rx_bytes = card->rx.counts.bytes;
	stats->rx_dropped = card->rx.counts.dropped;
}

static int set_features(struct net_device *dev, netdev_features_t features)
{
	receive_set_moderation(netdev_priv(dev), features);
	return 0;
}

static int set_xdp(struct net_device *dev, struct netdev_bpf *request)
{
	struct card *card = netdev_priv(dev);
	struct bpf_prog *old;

	if (request->command != XDP_SETUP_PROG)
		return -EINVAL;
	old = rcu_replace_pointer_rtnl(card->rx.xdp, request->prog);
	if (old)
		bpf_prog_put(old);
	return 0;
}

/* For frames that another device's XDP program redirects to this one. */
static int send_xdp(struct net_device *dev, int count,
		    struct xdp_frame **frames, u32 flags)
{
	for (int sent = 0; sent < count; sent++) {
		struct sk_buff *skb = xdp_build_skb_from_frame(frames[sent], dev);

		if (!skb)
			return sent;
		skb_push(skb, ETH_HLEN);
		dev_direct_xmit(skb, 0);
	}
	return count;
}

static const struct net_device_ops operations = {
	.ndo_open = open,
	.ndo_stop = stop,
	.ndo_start_xmit = transmit_packet,
	.ndo_features_check = transmit_features,
	.ndo_set_features = set_features,
	.ndo_get_stats64 = get_stats,
	.ndo_set_mac_address = eth_mac_addr,
	.ndo_validate_addr = eth_validate_addr,
	.ndo_neigh_construct = neighbours_construct,
	.ndo_bpf = set_xdp,
	.ndo_xdp_xmit = send_xdp,
};

static void get_driver(struct net_device *dev, struct ethtool_drvinfo *info)
{
	strscpy(info->driver, KBUILD_MODNAME, sizeof(info->driver));
	strscpy(info->bus_info, dev_name(dev->dev.parent), sizeof(info->bus_info));
}

static int get_speed(struct net_device *dev,
		     struct ethtool_link_ksettings *settings)
{
	struct card *card = netdev_priv(dev);
	bool is_linked = netif_carrier_ok(dev);

	settings->base.speed = is_linked ? card->link->speed_mbps : SPEED_UNKNOWN;
	settings->base.duplex = is_linked ? DUPLEX_FULL : DUPLEX_UNKNOWN;
	settings->base.port = PORT_OTHER;
	return 0;
}

static const struct ethtool_ops ethtool_operations = {
	.get_drvinfo = get_driver,
	.get_link = ethtool_op_get_link,
	.get_link_ksettings = get_speed,
	.get_ts_info = ethtool_op_get_ts_info,
};

void device_describe(struct net_device *dev)
{
	dev->netdev_ops = &operations;
	dev->ethtool_ops = &ethtool_operations;
	dev->features = OFFLOADS;
	dev->hw_features = OFFLOADS;
	dev->vlan_features = OFFLOADS;
	dev->xdp_features = NETDEV_XDP_ACT_BASIC | NETDEV_XDP_ACT_REDIRECT |
			    NETDEV_XDP_ACT_NDO_XMIT;
	dev->priv_flags |= IFF_LIVE_ADDR_CHANGE;
	dev->max_mtu = XEN_NETIF_MAX_TX_SIZE - VLAN_ETH_HLEN - VLAN_HLEN;
	netif_set_tso_max_segs(dev, MAX_SEGMENTS);
	netif_carrier_off(dev);
}

/* Call it under RTNL, when the link's rates have changed. */
void device_follow_link(struct card *card)
{
	u64 rate = card->link->send_rate, segments = MAX_SEGMENTS;

	if (rate)
		segments = clamp_t(u64, MAX_BURST_NS / wire_ns(ETH_FRAME_LEN, rate),
				   MIN_SEGMENTS, MAX_SEGMENTS);
	netif_set_tso_max_segs(card->dev, segments);
	/* That call only ever lowers the size that TCP aims for. */
	WRITE_ONCE(card->dev->gso_max_segs, segments);
	receive_set_moderation(card, card->dev->features);
}
