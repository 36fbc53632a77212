// SPDX-License-Identifier: GPL-2.0-only
/*
 * Knows the other nodes without ARP or neighbour discovery. A node's addresses
 * follow from its number, so its entry is filled in when Linux first needs it.
 * A table of all would grow with the square of the number of nodes.
 */

#include <linux/etherdevice.h>
#include <linux/unaligned.h>
#include <net/neighbour.h>

#include "card.h"

/* As in the plan's address.rs. Two bytes follow each, with a number from 1. */
static const u8 ipv4_prefix[] = { 198, 18 };
static const u8 ipv6_prefix[14] = { 0x20, 0x01, 0x00, 0x02 };
static const u8 mac_prefix[] = { 0x00, 0x16, 0x3e, 0x00 };

static unsigned int known_nodes;

void neighbours_know(unsigned int nodes)
{
	known_nodes = nodes;
}

int neighbours_construct(struct net_device *dev, struct neighbour *neighbour)
{
	const struct card *card = netdev_priv(dev);
	bool is_ipv4 = neighbour->tbl->family == AF_INET;
	size_t length = is_ipv4 ? sizeof(ipv4_prefix) : sizeof(ipv6_prefix);
	u16 number = get_unaligned_be16(neighbour->primary_key + length);

	if (card->number || !number || number > known_nodes ||
	    neighbour->nud_state != NUD_NONE ||
	    memcmp(neighbour->primary_key, is_ipv4 ? ipv4_prefix : ipv6_prefix, length))
		return 0;

	memcpy(neighbour->ha, mac_prefix, sizeof(mac_prefix));
	put_unaligned_be16(number, neighbour->ha + sizeof(mac_prefix));
	neighbour->nud_state = NUD_PERMANENT;
	neighbour->output = neighbour->ops->connected_output;
	return 0;
}
