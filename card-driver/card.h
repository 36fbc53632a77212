/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The driver of a node's network card.
 *
 * It speaks Xen's netif protocol, so its backend is either netback or the
 * card inside our Xen. Unlike netfront, it knows its link: the node's agent
 * tells it the carrier and the rates.
 *
 * bus.c       the handshake in xenstore
 * device.c    the interface as Linux and ethtool see it
 * transmit.c  the ring for sending, and the pace at which it is filled
 * receive.c   the ring for receiving
 * control.c   /dev/vtsim-card, for the agent
 * load.c      notices when the node's CPU is what limits its traffic
 * map.c       tells Dom0 where Linux keeps its sockets and qdiscs
 *
 * RTNL comes before cards_lock. The transmit queue's lock guards a card's
 * transmitter, and NAPI its receiver.
 */
#ifndef VTSIM_CARD_H
#define VTSIM_CARD_H

#include <linux/hrtimer.h>
#include <linux/netdevice.h>
#include <xen/grant_table.h>
#include <xen/interface/io/netif.h>
#include <xen/xenbus.h>

/* eth0, and the named interfaces. */
#define MAX_CARDS 33
#define RING_SLOTS 256

/* As in crates/xen/nic. */
#define MAX_SEGMENTS 128
#define MAX_HOLD_NS NSEC_PER_MSEC

/* This and the next three are as in the agent's cards.rs. */
struct card_start {
	/* So many nodes are known without ARP. */
	u32 known_nodes;
};

struct card_link {
	u32 number;
	u32 speed_mbps;
	/* In bits a second. 0 if there is no fixed rate. */
	u64 send_rate;
	u64 receive_rate;
	/* Of the node's clock, on which timers run. */
	s32 drift_ppb;
	u16 has_carrier;
	u16 pushes_back;
};

struct card_load {
	/* 0 if there is nothing to report. */
	u32 window_us;
	/* Of the busiest CPU, and of the fullest link. */
	u32 busy_us;
	u32 wire_us;
	u32 frames;
};

struct card_news {
	/* A bit for each card that is set up. */
	u64 open_cards;
	u64 map_frame;
	struct card_load load;
};

/* Of frames on the wire, so a large segment counts as several. */
struct card_counts {
	u64 frames;
	u64 bytes;
	u64 dropped;
};

struct transmitter {
	struct xen_netif_tx_front_ring ring;
	grant_ref_t ring_grant;
	/* These two go by a request's id. */
	grant_ref_t grants[RING_SLOTS];
	struct sk_buff *packets[RING_SLOTS];
	u16 free_ids[RING_SLOTS];
	unsigned int free_count;
	/* On the timeline: when the last frame will have left. */
	u64 wire_free_ns;
	struct hrtimer wake_timer;
	struct card_counts counts;
};

struct receiver {
	struct xen_netif_rx_front_ring ring;
	grant_ref_t ring_grant;
	/* These two go by the slot. */
	grant_ref_t grants[RING_SLOTS];
	struct page *pages[RING_SLOTS];
	struct page_pool *pool;
	struct napi_struct napi;
	struct bpf_prog __rcu *xdp;
	/* Behind netback: since when GRO has held a segment, or 0. */
	u64 held_since_ns;
	struct card_counts counts;
};

struct card {
	struct xenbus_device *bus;
	struct net_device *dev;
	/* It stays when the driver lets go of the card. */
	const struct card_link *link;
	unsigned int number;
	/* The backend is the card in Xen, and not netback. */
	bool is_direct;
	int irq;
	struct transmitter tx;
	struct receiver rx;
	/* The counts when the load's window began. */
	struct card_counts sent_before, received_before;
};

/* The TSC, which no drift of the node's clock affects. */
static inline u64 timeline_ns(void)
{
	return mul_u64_u32_div(rdtsc(), USEC_PER_SEC, tsc_khz);
}

/* Rounded up, as in the network model. */
static inline u64 wire_ns(u32 bytes, u64 rate)
{
	return DIV64_U64_ROUND_UP((u64)bytes * BITS_PER_BYTE * NSEC_PER_SEC,
				  rate);
}

extern spinlock_t cards_lock;
extern struct card *cards[MAX_CARDS];
extern s32 clock_drift_ppb;

int control_init(void);
void control_exit(void);
const struct card_link *control_link(unsigned int number);
void control_add(struct card *card);
void control_remove(struct card *card);
void control_set_open(struct card *card, bool is_open);
void control_report_load(const struct card_load *load);

int secrets_redraw(void);

void neighbours_know(unsigned int nodes);
int neighbours_construct(struct net_device *dev, struct neighbour *neighbour);

void device_describe(struct net_device *dev);
void device_follow_link(struct card *card);

int transmit_init(struct card *card);
void transmit_free(struct card *card);
netdev_tx_t transmit_packet(struct sk_buff *skb, struct net_device *dev);
netdev_features_t transmit_features(struct sk_buff *skb, struct net_device *dev,
				    netdev_features_t features);
void transmit_poll(struct card *card);

int receive_init(struct card *card);
void receive_free(struct card *card);
int receive_poll(struct napi_struct *napi, int budget);
void receive_set_moderation(struct card *card, netdev_features_t features);

extern unsigned long load_window_end;
void load_end_window(void);

static inline void load_note_traffic(void)
{
	if (unlikely(time_after_eq(jiffies, READ_ONCE(load_window_end))))
		load_end_window();
}

void map_init(void);
u64 map_publish(void);

#endif
