// SPDX-License-Identifier: GPL-2.0-only
/*
 * /dev/vtsim-card. The agent writes a card_start first, and a card_link whenever
 * a link changes. It reads a card_news whenever the device is readable.
 */

#include <linux/ethtool.h>
#include <linux/miscdevice.h>
#include <linux/poll.h>
#include <linux/rtnetlink.h>

#include "card.h"

/* What a link with no limit reports. As in the plan's card.rs. */
#define UNLIMITED_SPEED SPEED_100000

/* Guards all that follows. `cards` changes only under RTNL too. */
DEFINE_SPINLOCK(cards_lock);
struct card *cards[MAX_CARDS];
s32 clock_drift_ppb;
static struct card_link links[MAX_CARDS];
static struct card_news news;
static bool has_news;

static DECLARE_WAIT_QUEUE_HEAD(readers);

const struct card_link *control_link(unsigned int number)
{
	return &links[number];
}

static void set_card(unsigned int number, struct card *card)
{
	ASSERT_RTNL();
	spin_lock_bh(&cards_lock);
	cards[number] = card;
	spin_unlock_bh(&cards_lock);
}

void control_add(struct card *card)
{
	rtnl_lock();
	set_card(card->number, card);
	device_follow_link(card);
	rtnl_unlock();
}

void control_remove(struct card *card)
{
	rtnl_lock();
	set_card(card->number, NULL);
	rtnl_unlock();
}

static void set_carrier(struct card *card)
{
	if (card->link->has_carrier && news.open_cards & BIT_ULL(card->number))
		netif_carrier_on(card->dev);
	else
		netif_carrier_off(card->dev);
}

static void announce(void)
{
	has_news = true;
	wake_up_interruptible(&readers);
}

void control_set_open(struct card *card, bool is_open)
{
	spin_lock_bh(&cards_lock);
	news.open_cards &= ~BIT_ULL(card->number);
	news.open_cards |= (u64)is_open << card->number;
	set_carrier(card);
	announce();
	spin_unlock_bh(&cards_lock);
}

/* The caller holds cards_lock. */
void control_report_load(const struct card_load *load)
{
	news.load = *load;
	announce();
}

/*
 * Linux would put the news of a carrier off by up to a second after the last.
 * Asking for the link makes it tell bonds, bridges and programs at once.
 */
static void tell_linux(const struct card_link *old, const struct card_link *new)
{
	struct card *card;

	rtnl_lock();
	card = cards[new->number];
	if (card) {
		if (old->send_rate != new->send_rate ||
		    old->receive_rate != new->receive_rate)
			device_follow_link(card);
		ethtool_op_get_link(card->dev);
		/* Such news also makes IPv6 announce itself again. */
		if (old->speed_mbps != new->speed_mbps &&
		    netdev_has_any_upper_dev(card->dev))
			netdev_state_change(card->dev);
	}
	rtnl_unlock();
}

static ssize_t write_link(const char __user *from, size_t bytes)
{
	struct card_link old, new;

	if (bytes != sizeof(new) || copy_from_user(&new, from, bytes) ||
	    new.number >= MAX_CARDS)
		return -EINVAL;

	/* The carrier does not wait for whoever holds RTNL. */
	spin_lock_bh(&cards_lock);
	old = links[new.number];
	links[new.number] = new;
	WRITE_ONCE(clock_drift_ppb, new.drift_ppb);
	if (cards[new.number])
		set_carrier(cards[new.number]);
	spin_unlock_bh(&cards_lock);

	tell_linux(&old, &new);
	return bytes;
}

/* The kernel may be a clone, and has just been given random numbers of its own. */
static ssize_t write_start(const char __user *from)
{
	struct card_start start;
	int error;

	if (copy_from_user(&start, from, sizeof(start)))
		return -EFAULT;
	error = news.map_frame ? -EALREADY : secrets_redraw();
	if (error)
		return error;
	neighbours_know(start.known_nodes);
	news.map_frame = map_publish();
	return sizeof(start);
}

static ssize_t write_record(struct file *file, const char __user *from,
			    size_t bytes, loff_t *position)
{
	return bytes == sizeof(struct card_start) ? write_start(from) :
						    write_link(from, bytes);
}

static ssize_t read_news(struct file *file, char __user *to, size_t bytes,
			 loff_t *position)
{
	struct card_news taken;

	if (bytes != sizeof(taken))
		return -EINVAL;
	spin_lock_bh(&cards_lock);
	taken = news;
	news.load = (struct card_load){};
	has_news = false;
	spin_unlock_bh(&cards_lock);
	return copy_to_user(to, &taken, bytes) ? -EFAULT : bytes;
}

static __poll_t poll_news(struct file *file, poll_table *table)
{
	poll_wait(file, &readers, table);
	return READ_ONCE(has_news) ? EPOLLIN : 0;
}

static const struct file_operations operations = {
	.owner = THIS_MODULE,
	.read = read_news,
	.write = write_record,
	.poll = poll_news,
};

static struct miscdevice device = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = "vtsim-card",
	.fops = &operations,
};

int control_init(void)
{
	for (unsigned int number = 0; number < MAX_CARDS; number++)
		links[number] = (struct card_link) {
			.number = number,
			.speed_mbps = UNLIMITED_SPEED,
			.has_carrier = true,
		};
	return misc_register(&device);
}

void control_exit(void)
{
	misc_deregister(&device);
}
