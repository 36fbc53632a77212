// SPDX-License-Identifier: GPL-2.0-only
/*
 * The ring for receiving. Each slot always has a granted page.
 *
 * Linux merges the segments of a burst (GRO) only if it gets them together.
 * So the card in Xen holds its interrupt back while more may follow. Netback
 * cannot, and there GRO itself waits as long.
 */

#include <linux/etherdevice.h>
#include <net/page_pool/helpers.h>
#include <xen/events.h>
#include <xen/page.h>

#include "card.h"

/* A frame up to this size is copied, and its page stays in the ring. */
#define MAX_COPIED_BYTES 256

/* How long to wait for a burst's next segment. A slower link gets no wait. */
#define MIN_GAP_NS (20 * NSEC_PER_USEC)
#define MAX_GAP_NS (250 * NSEC_PER_USEC)

/* Ours, in the unused part of the ring's header. As in crates/xen/nic. */
#define GAP_WORD 4

void receive_set_moderation(struct card *card, netdev_features_t features)
{
	u64 rate = card->link->receive_rate, gap = MIN_GAP_NS;

	if (rate)
		gap = max(gap, wire_ns(ETH_FRAME_LEN, rate) * 3 / 2);
	if (gap > MAX_GAP_NS || !(features & NETIF_F_GRO))
		gap = 0;
	if (card->is_direct)
		WRITE_ONCE(((u32 *)card->rx.ring.sring)[GAP_WORD], gap);
	else
		WRITE_ONCE(card->dev->gro_flush_timeout, gap);
}

static void grant_page(struct card *card, unsigned int slot, struct page *page)
{
	card->rx.pages[slot] = page;
	gnttab_grant_foreign_access_ref(card->rx.grants[slot],
					card->bus->otherend_id,
					xen_page_to_gfn(page), false);
}

/* Posts again every slot that has been read. */
static void refill(struct card *card)
{
	struct xen_netif_rx_front_ring *ring = &card->rx.ring;
	bool must_notify;

	while (!RING_FULL(ring)) {
		unsigned int slot = ring->req_prod_pvt++ % RING_SLOTS;

		*RING_GET_REQUEST(ring, slot) = (struct xen_netif_rx_request) {
			.id = slot,
			.gref = card->rx.grants[slot],
		};
	}
	RING_PUSH_REQUESTS_AND_CHECK_NOTIFY(ring, must_notify);
	if (must_notify && card->irq > 0)
		notify_remote_via_irq(card->irq);
}

/* The responses that make up one frame. */
struct frame {
	RING_IDX first, end;
	unsigned int bytes;
	bool is_checked, is_faulty;
};

static struct frame next_frame(struct receiver *rx, RING_IDX end)
{
	struct frame frame = { rx->ring.rsp_cons, rx->ring.rsp_cons };
	struct xen_netif_rx_response *response;

	do {
		response = RING_GET_RESPONSE(&rx->ring, frame.end++);
		frame.bytes += response->status;
		frame.is_checked |= response->flags & XEN_NETRXF_data_validated;
		frame.is_faulty |= response->status < 0 || response->offset;
	} while (response->flags & XEN_NETRXF_more_data && frame.end != end);
	frame.is_faulty |= frame.bytes < ETH_HLEN ||
			   frame.end - frame.first > MAX_SKB_FRAGS;
	rx->ring.rsp_cons = frame.end;
	return frame;
}

static void describe(struct card *card, struct sk_buff *skb, struct frame *frame)
{
	bool is_trusted = frame->is_checked && card->dev->features & NETIF_F_RXCSUM;

	skb->ip_summed = is_trusted ? CHECKSUM_UNNECESSARY : CHECKSUM_NONE;
	/* GRO merges only packets that agree on this. */
	skb_mark_for_recycle(skb);
}

static bool pass_copy(struct card *card, struct frame *frame,
		      struct bpf_prog *xdp)
{
	struct receiver *rx = &card->rx;
	unsigned int headroom = xdp ? XDP_PACKET_HEADROOM : 0;
	struct sk_buff *skb = napi_alloc_skb(&rx->napi, headroom + frame->bytes);

	if (!skb)
		return false;
	skb_reserve(skb, headroom);
	for (RING_IDX i = frame->first; i != frame->end; i++)
		skb_put_data(skb, page_address(rx->pages[i % RING_SLOTS]),
			     RING_GET_RESPONSE(&rx->ring, i)->status);
	/* An XDP program may change the frame. */
	frame->is_checked &= !xdp;
	describe(card, skb, frame);
	skb->protocol = eth_type_trans(skb, card->dev);
	skb_reset_network_header(skb);
	if (!xdp || do_xdp_generic(xdp, &skb) == XDP_PASS)
		napi_gro_receive(&rx->napi, skb);
	return true;
}

static bool pass_pages(struct card *card, struct frame *frame)
{
	struct receiver *rx = &card->rx;
	struct sk_buff *skb = napi_get_frags(&rx->napi);

	if (!skb)
		return false;
	describe(card, skb, frame);
	for (RING_IDX i = frame->first; i != frame->end; i++) {
		struct page *fresh = page_pool_dev_alloc_pages(rx->pool);
		unsigned int slot = i % RING_SLOTS;

		if (!fresh) {
			dev_kfree_skb_any(skb);
			rx->napi.skb = NULL;
			return false;
		}
		skb_add_rx_frag(skb, i - frame->first, rx->pages[slot], 0,
				RING_GET_RESPONSE(&rx->ring, i)->status, PAGE_SIZE);
		gnttab_end_foreign_access_ref(rx->grants[slot]);
		grant_page(card, slot, fresh);
	}
	napi_gro_frags(&rx->napi);
	return true;
}

static void pass_frame(struct card *card, struct frame *frame)
{
	struct bpf_prog *xdp = rcu_dereference(card->rx.xdp);
	bool is_copied = xdp || frame->bytes <= MAX_COPIED_BYTES;

	if (!frame->is_faulty &&
	    (is_copied ? pass_copy(card, frame, xdp) : pass_pages(card, frame))) {
		card->rx.counts.frames++;
		card->rx.counts.bytes += frame->bytes;
	} else {
		card->rx.counts.dropped++;
	}
}

/* GRO would go on waiting for as long as segments keep coming. */
static void limit_hold(struct receiver *rx)
{
	u64 now = rx->napi.gro_bitmask ? timeline_ns() : 0;

	if (now && rx->held_since_ns && now - rx->held_since_ns >= MAX_HOLD_NS) {
		napi_gro_flush(&rx->napi, false);
		now = 0;
	}
	if (!now || !rx->held_since_ns)
		rx->held_since_ns = now;
}

int receive_poll(struct napi_struct *napi, int budget)
{
	struct card *card = container_of(napi, struct card, rx.napi);
	struct receiver *rx = &card->rx;
	RING_IDX end = smp_load_acquire(&rx->ring.sring->rsp_prod);
	bool has_more;
	int done;

	transmit_poll(card);
	rcu_read_lock();
	for (done = 0; done < budget && rx->ring.rsp_cons != end; done++) {
		struct frame frame = next_frame(rx, end);

		/* A port that is shut must not find old frames when it opens. */
		if (netif_running(card->dev))
			pass_frame(card, &frame);
	}
	rcu_read_unlock();
	refill(card);
	load_note_traffic();
	if (!card->is_direct)
		limit_hold(rx);

	if (done < budget && napi_complete_done(napi, done)) {
		RING_FINAL_CHECK_FOR_RESPONSES(&rx->ring, has_more);
		if (has_more)
			napi_schedule(napi);
	}
	return done;
}

int receive_init(struct card *card)
{
	struct receiver *rx = &card->rx;
	struct page_pool_params parameters = {
		.pool_size = RING_SLOTS,
		.nid = NUMA_NO_NODE,
		.napi = &rx->napi,
	};
	struct xen_netif_rx_sring *shared;
	struct page_pool *pool;
	int error;

	BUILD_BUG_ON(__CONST_RING_SIZE(xen_netif_rx, PAGE_SIZE) != RING_SLOTS);
	error = xenbus_setup_ring(card->bus, GFP_KERNEL, (void **)&shared, 1,
				  &rx->ring_grant);
	if (error)
		return error;
	XEN_FRONT_RING_INIT(&rx->ring, shared, PAGE_SIZE);

	pool = page_pool_create(&parameters);
	if (IS_ERR(pool))
		return PTR_ERR(pool);
	rx->pool = pool;

	for (unsigned int slot = 0; slot < RING_SLOTS; slot++) {
		struct page *page = page_pool_alloc_pages(pool, GFP_KERNEL);

		if (!page || gnttab_alloc_grant_references(1, &rx->grants[slot])) {
			if (page)
				page_pool_put_full_page(pool, page, false);
			return -ENOMEM;
		}
		grant_page(card, slot, page);
	}
	refill(card);
	return 0;
}

void receive_free(struct card *card)
{
	struct receiver *rx = &card->rx;

	if (!rx->ring.sring)
		return;
	for (unsigned int slot = 0; slot < RING_SLOTS && rx->pages[slot]; slot++) {
		/* Ending the grant drops this reference, at once or later. */
		get_page(rx->pages[slot]);
		gnttab_end_foreign_access(rx->grants[slot], rx->pages[slot]);
		page_pool_put_full_page(rx->pool, rx->pages[slot], false);
	}
	page_pool_destroy(rx->pool);
	xenbus_teardown_ring((void **)&rx->ring.sring, 1, &rx->ring_grant);
}
