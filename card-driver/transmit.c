// SPDX-License-Identifier: GPL-2.0-only
/*
 * The ring for sending, and the pace at which it is filled.
 *
 * The backend takes each frame at once, and the network model lets it leave
 * at the link's rate. The driver works out the same times, and stops its
 * queue while it is ahead of the wire. So frames wait in the qdisc.
 */

#include <linux/if_vlan.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/tcp.h>
#include <xen/events.h>
#include <xen/page.h>

#include "card.h"

/* As in crates/xen/nic. No packet of 64 KiB lies in more pages. */
#define MAX_PIECES 64

/*
 * The queue wakes this long before the wire would be idle, and stops at twice
 * that. On a fast link it goes by frames, which must fit the model's queue.
 */
#define MAX_SLACK_NS (100 * NSEC_PER_USEC)
#define MAX_SLACK_FRAMES 64

/* How many of its requests the backend has yet to answer. */
static unsigned int *unanswered(struct sk_buff *skb)
{
	return (unsigned int *)skb->cb;
}

static bool has_room(struct transmitter *tx)
{
	return RING_FREE_REQUESTS(&tx->ring) > MAX_PIECES;
}

static void finish_request(struct transmitter *tx, u16 id)
{
	struct sk_buff *skb = tx->packets[id];

	gnttab_end_foreign_access_ref(tx->grants[id]);
	tx->packets[id] = NULL;
	tx->free_ids[tx->free_count++] = id;
	if (!--*unanswered(skb))
		dev_consume_skb_any(skb);
}

/* It asks for an interrupt only if the backend has not answered at once. */
static void reap(struct card *card)
{
	struct transmitter *tx = &card->tx;
	bool has_more;

	do {
		RING_IDX end = smp_load_acquire(&tx->ring.sring->rsp_prod);

		for (; tx->ring.rsp_cons != end; tx->ring.rsp_cons++) {
			struct xen_netif_tx_response *response =
				RING_GET_RESPONSE(&tx->ring, tx->ring.rsp_cons);

			if (response->status != XEN_NETIF_RSP_NULL)
				finish_request(tx, response->id % RING_SLOTS);
		}
		if (tx->free_count == RING_SLOTS)
			return;
		RING_FINAL_CHECK_FOR_RESPONSES(&tx->ring, has_more);
	} while (has_more);
}

void transmit_poll(struct card *card)
{
	struct netdev_queue *queue = netdev_get_tx_queue(card->dev, 0);

	if (READ_ONCE(card->tx.free_count) == RING_SLOTS)
		return;
	__netif_tx_lock(queue, smp_processor_id());
	reap(card);
	if (has_room(&card->tx) && netif_running(card->dev))
		netif_tx_wake_queue(queue);
	__netif_tx_unlock(queue);
}

static unsigned int pages_spanned(unsigned int offset, unsigned int bytes)
{
	return PFN_UP(offset_in_page(offset) + bytes);
}

static unsigned int count_pieces(struct sk_buff *skb)
{
	struct skb_shared_info *shared = skb_shinfo(skb);
	unsigned int count = pages_spanned(offset_in_page(skb->data),
					   skb_headlen(skb));

	for (int i = 0; i < shared->nr_frags; i++)
		count += pages_spanned(skb_frag_off(&shared->frags[i]),
				       skb_frag_size(&shared->frags[i]));
	return count;
}

static struct xen_netif_tx_request *next_request(struct transmitter *tx)
{
	return RING_GET_REQUEST(&tx->ring, tx->ring.req_prod_pvt++);
}

/* The first request speaks for the whole packet. */
static void describe_packet(struct transmitter *tx, struct sk_buff *skb,
			    struct xen_netif_tx_request *first)
{
	first->size = skb->len;
	if (skb->ip_summed == CHECKSUM_PARTIAL)
		first->flags |= XEN_NETTXF_csum_blank;
	if (skb_is_gso(skb)) {
		first->flags |= XEN_NETTXF_extra_info;
		*(struct xen_netif_extra_info *)next_request(tx) =
			(struct xen_netif_extra_info) {
				.type = XEN_NETIF_EXTRA_TYPE_GSO,
				.u.gso.size = skb_shinfo(skb)->gso_size,
			};
	}
}

/* `left` is how many of the packet's bytes have no request yet. */
static void request_bytes(struct card *card, struct sk_buff *skb,
			  struct page *page, unsigned int offset,
			  unsigned int bytes, unsigned int *left)
{
	struct transmitter *tx = &card->tx;
	unsigned long pfn = page_to_pfn(page) + PFN_DOWN(offset);

	for (offset = offset_in_page(offset); bytes; offset = 0, pfn++) {
		struct xen_netif_tx_request *request = next_request(tx);
		unsigned int size = min_t(unsigned int, bytes, PAGE_SIZE - offset);
		u16 id = tx->free_ids[--tx->free_count];

		bytes -= size;
		*left -= size;
		tx->packets[id] = skb;
		gnttab_grant_foreign_access_ref(tx->grants[id],
						card->bus->otherend_id,
						pfn_to_gfn(pfn), true);
		*request = (struct xen_netif_tx_request) {
			.gref = tx->grants[id],
			.offset = offset,
			.flags = *left ? XEN_NETTXF_more_data : 0,
			.id = id,
			.size = size,
		};
		if (!(*unanswered(skb))++)
			describe_packet(tx, skb, request);
	}
}

static void request_packet(struct card *card, struct sk_buff *skb)
{
	struct skb_shared_info *shared = skb_shinfo(skb);
	unsigned int left = skb->len;

	*unanswered(skb) = 0;
	request_bytes(card, skb, virt_to_page(skb->data),
		      offset_in_page(skb->data), skb_headlen(skb), &left);
	for (int i = 0; i < shared->nr_frags; i++) {
		skb_frag_t *frag = &shared->frags[i];

		request_bytes(card, skb, skb_frag_page(frag), skb_frag_off(frag),
			      skb_frag_size(frag), &left);
	}
}

static enum hrtimer_restart wake(struct hrtimer *timer)
{
	struct card *card = container_of(timer, struct card, tx.wake_timer);
	struct netdev_queue *queue = netdev_get_tx_queue(card->dev, 0);

	clear_bit(__QUEUE_STATE_STACK_XOFF, &queue->state);
	netif_schedule_queue(queue);
	return HRTIMER_NORESTART;
}

/* The packet has left as `frames`, of which all but the last are alike. */
struct burst {
	unsigned int frames, frame_bytes, last_bytes;
};

static struct burst burst_of(struct sk_buff *skb)
{
	unsigned int size = skb_shinfo(skb)->gso_size, headers, full;

	if (!size)
		return (struct burst){ 1, skb->len, skb->len };
	headers = skb_tcp_all_headers(skb);
	full = skb->len > headers ? (skb->len - headers - 1) / size : 0;
	return (struct burst){ full + 1, headers + size, skb->len - full * size };
}

/* It stops the queue as byte queue limits do, which XDP and AF_XDP ignore. */
static void pace(struct card *card, struct burst burst)
{
	struct transmitter *tx = &card->tx;
	u64 rate = READ_ONCE(card->link->send_rate), now, frame_ns, slack;
	s64 wait;

	if (!rate || !READ_ONCE(card->link->pushes_back))
		return;
	now = timeline_ns();
	frame_ns = wire_ns(burst.frame_bytes, rate);
	tx->wire_free_ns = max(tx->wire_free_ns, now) +
			   (burst.frames - 1) * frame_ns +
			   wire_ns(burst.last_bytes, rate);
	slack = min_t(u64, MAX_SLACK_NS, MAX_SLACK_FRAMES * frame_ns);
	if (tx->wire_free_ns - now <= 2 * slack)
		return;

	wait = tx->wire_free_ns - now - slack;
	wait += wait / NSEC_PER_USEC * READ_ONCE(clock_drift_ppb) / USEC_PER_SEC;
	set_bit(__QUEUE_STATE_STACK_XOFF,
		&netdev_get_tx_queue(card->dev, 0)->state);
	hrtimer_start(&tx->wake_timer, wait, HRTIMER_MODE_REL);
}

netdev_tx_t transmit_packet(struct sk_buff *skb, struct net_device *dev)
{
	struct card *card = netdev_priv(dev);
	struct transmitter *tx = &card->tx;
	unsigned int max_pieces = card->is_direct ? MAX_PIECES :
						    XEN_NETIF_NR_SLOTS_MIN;
	struct burst burst = burst_of(skb);
	bool must_notify;

	if (!netif_carrier_ok(dev) || !has_room(tx) || skb->len < ETH_HLEN ||
	    skb->len > XEN_NETIF_MAX_TX_SIZE ||
	    (count_pieces(skb) > max_pieces && skb_linearize(skb))) {
		tx->counts.dropped++;
		dev_kfree_skb_any(skb);
		return NETDEV_TX_OK;
	}

	request_packet(card, skb);
	skb_tx_timestamp(skb);
	RING_PUSH_REQUESTS_AND_CHECK_NOTIFY(&tx->ring, must_notify);
	if (must_notify)
		notify_remote_via_irq(card->irq);
	pace(card, burst);
	reap(card);
	if (!has_room(tx))
		netif_stop_queue(dev);

	tx->counts.frames += burst.frames;
	tx->counts.bytes += (burst.frames - 1) * burst.frame_bytes +
			    burst.last_bytes;
	load_note_traffic();
	return NETDEV_TX_OK;
}

/* TCP or UDP straight after an IP header with no options. */
static bool is_plain(struct sk_buff *skb)
{
	int network = 0;
	__be16 kind = vlan_get_protocol_and_depth(skb, skb->protocol, &network);
	int header = skb_checksum_start_offset(skb) - skb_network_offset(skb);

	if (skb_network_offset(skb) != (network ?: ETH_HLEN))
		return false;
	if (kind == htons(ETH_P_IP))
		return header == sizeof(struct iphdr);
	return kind == htons(ETH_P_IPV6) && header == sizeof(struct ipv6hdr);
}

/*
 * Linux does in software what the card cannot. Behind netback that is all of
 * it, because Dom0 must see each frame of the wire while its sender is held.
 */
netdev_features_t transmit_features(struct sk_buff *skb, struct net_device *dev,
				    netdev_features_t features)
{
	struct card *card = netdev_priv(dev);

	if (card->is_direct && skb->ip_summed == CHECKSUM_PARTIAL && is_plain(skb))
		return features;
	return features & ~(NETIF_F_CSUM_MASK | NETIF_F_GSO_MASK);
}

int transmit_init(struct card *card)
{
	struct transmitter *tx = &card->tx;
	struct xen_netif_tx_sring *shared;
	grant_ref_t grants;
	int error;

	BUILD_BUG_ON(__CONST_RING_SIZE(xen_netif_tx, PAGE_SIZE) != RING_SLOTS);
	error = xenbus_setup_ring(card->bus, GFP_KERNEL, (void **)&shared, 1,
				  &tx->ring_grant);
	if (error)
		return error;
	XEN_FRONT_RING_INIT(&tx->ring, shared, PAGE_SIZE);
	hrtimer_init(&tx->wake_timer, CLOCK_MONOTONIC, HRTIMER_MODE_REL);
	tx->wake_timer.function = wake;

	if (gnttab_alloc_grant_references(RING_SLOTS, &grants))
		return -ENOSPC;
	for (u16 id = 0; id < RING_SLOTS; id++) {
		tx->grants[id] = gnttab_claim_grant_reference(&grants);
		tx->free_ids[tx->free_count++] = id;
	}
	return 0;
}

void transmit_free(struct card *card)
{
	struct transmitter *tx = &card->tx;

	if (!tx->ring.sring)
		return;
	hrtimer_cancel(&tx->wake_timer);
	for (u16 id = 0; id < RING_SLOTS && tx->grants[id]; id++) {
		if (tx->packets[id])
			finish_request(tx, id);
		gnttab_end_foreign_access(tx->grants[id], NULL);
	}
	xenbus_teardown_ring((void **)&tx->ring.sring, 1, &tx->ring_grant);
}
