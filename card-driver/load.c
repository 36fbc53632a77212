// SPDX-License-Identifier: GPL-2.0-only
/*
 * Notices when the node's CPU may be what limits its traffic: in a window of
 * time, a CPU was busier than any of the node's links. Dom0 judges the rest.
 */

#include <linux/tick.h>

#include "card.h"

#define WINDOW_JIFFIES (HZ / 50)
#define MIN_FRAMES 20
/* The share of a window, as a divisor. */
#define MIN_BUSY_PART 4

unsigned long load_window_end = INITIAL_JIFFIES;

/* These two are as of the window's start, and are guarded by cards_lock. */
static u64 began_us;
static DEFINE_PER_CPU(u64, idle_before_us);

static u64 least_idle_us(void)
{
	u64 least = U64_MAX;
	int cpu;

	for_each_online_cpu(cpu) {
		u64 idle = get_cpu_idle_time_us(cpu, NULL) +
			   get_cpu_iowait_time_us(cpu, NULL);

		least = min(least, idle - per_cpu(idle_before_us, cpu));
		per_cpu(idle_before_us, cpu) = idle;
	}
	return least;
}

/* One direction of a link. One with no fixed rate can never be filled. */
static void add_traffic(struct card_load *load, struct card_counts *before,
			const struct card_counts *counts, u64 rate)
{
	if (rate && counts->frames != before->frames) {
		u64 bits = (counts->bytes - before->bytes) * BITS_PER_BYTE;

		load->wire_us = max_t(u64, load->wire_us, bits * USEC_PER_SEC / rate);
		load->frames += counts->frames - before->frames;
	}
	*before = *counts;
}

void load_end_window(void)
{
	struct card_load load = {};
	u64 now_us, window_us, busy_us;

	/* Softirqs are off. Another CPU that has the lock will do no harm. */
	if (!spin_trylock(&cards_lock))
		return;
	WRITE_ONCE(load_window_end, jiffies + WINDOW_JIFFIES);
	for (unsigned int number = 0; number < MAX_CARDS; number++) {
		struct card *card = cards[number];

		if (!card)
			continue;
		add_traffic(&load, &card->sent_before, &card->tx.counts,
			    card->link->send_rate);
		add_traffic(&load, &card->received_before, &card->rx.counts,
			    card->link->receive_rate);
	}
	now_us = ktime_to_us(ktime_get());
	window_us = now_us - began_us;
	began_us = now_us;
	busy_us = window_us - min(window_us, least_idle_us());

	if (load.frames >= MIN_FRAMES && window_us <= USEC_PER_SEC &&
	    busy_us > load.wire_us && busy_us >= window_us / MIN_BUSY_PART) {
		load.window_us = window_us;
		load.busy_us = busy_us;
		control_report_load(&load);
	}
	spin_unlock(&cards_lock);
}
