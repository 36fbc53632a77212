// SPDX-License-Identifier: GPL-2.0-only
/* The frontend's side of the handshake in xenstore. */

#include <linux/delay.h>
#include <linux/etherdevice.h>
#include <linux/module.h>
#include <xen/events.h>
#include <xen/xen.h>

#include "card.h"

#define MAX_CLOSING_MS 5000

static irqreturn_t on_interrupt(int irq, void *data)
{
	struct card *card = data;

	napi_schedule(&card->rx.napi);
	return IRQ_HANDLED;
}

static int read_address(struct card *card)
{
	char *text = xenbus_read(XBT_NIL, card->bus->nodename, "mac", NULL);
	u8 address[ETH_ALEN];
	bool is_valid;

	if (IS_ERR(text))
		return PTR_ERR(text);
	is_valid = mac_pton(text, address);
	kfree(text);
	if (!is_valid)
		return -EINVAL;
	eth_hw_addr_set(card->dev, address);
	return 0;
}

static int write_keys(struct card *card, evtchn_port_t port)
{
	const struct {
		const char *key;
		unsigned int value;
	} entries[] = {
		{ "tx-ring-ref", card->tx.ring_grant },
		{ "rx-ring-ref", card->rx.ring_grant },
		{ "event-channel", port },
		{ "request-rx-copy", 1 },
		{ "feature-rx-notify", 1 },
		{ "feature-sg", 1 },
		/* Netback must pass each frame on as it would be on a wire. */
		{ "feature-no-csum-offload", 1 },
	};
	int error = 0;

	for (int i = 0; i < ARRAY_SIZE(entries) && !error; i++)
		error = xenbus_printf(XBT_NIL, card->bus->nodename,
				      entries[i].key, "%u", entries[i].value);
	return error;
}

/* What it has got before an error is freed when the card is removed. */
static int connect(struct card *card)
{
	evtchn_port_t port;
	int error;

	card->is_direct = xenbus_read_unsigned(card->bus->otherend,
					       "feature-vtsim-card", 0);
	error = read_address(card) ?: transmit_init(card) ?: receive_init(card) ?:
		xenbus_alloc_evtchn(card->bus, &port);
	if (error)
		return error;

	card->irq = bind_evtchn_to_irqhandler(port, on_interrupt, 0,
					      card->dev->name, card);
	if (card->irq < 0) {
		xenbus_free_evtchn(card->bus, port);
		return card->irq;
	}

	error = write_keys(card, port) ?: register_netdev(card->dev);
	if (!error)
		control_add(card);
	return error;
}

static void on_backend_state(struct xenbus_device *bus, enum xenbus_state state)
{
	struct card *card = dev_get_drvdata(&bus->dev);
	int error;

	/* Until then, a closed backend is one that an earlier driver has left. */
	if (bus->state == XenbusStateInitialising) {
		if (state != XenbusStateInitWait)
			return;
		error = connect(card);
		if (error)
			xenbus_dev_fatal(bus, error, "connecting the card");
		else
			xenbus_switch_state(bus, XenbusStateConnected);
	} else if (state == XenbusStateConnected && card->irq > 0) {
		/* The backend has missed what was put in the rings before now. */
		notify_remote_via_irq(card->irq);
	} else if (state == XenbusStateClosing || state == XenbusStateClosed) {
		xenbus_frontend_closed(bus);
	}
}

static int probe(struct xenbus_device *bus, const struct xenbus_device_id *id)
{
	struct net_device *dev;
	struct card *card;
	unsigned int number;

	if (kstrtouint(kbasename(bus->nodename), 10, &number) ||
	    number >= MAX_CARDS)
		return -ENODEV;

	dev = alloc_etherdev(sizeof(*card));
	if (!dev)
		return -ENOMEM;
	SET_NETDEV_DEV(dev, &bus->dev);
	device_describe(dev);

	card = netdev_priv(dev);
	card->bus = bus;
	card->dev = dev;
	card->number = number;
	card->link = control_link(number);
	netif_napi_add(dev, &card->rx.napi, receive_poll);
	napi_enable(&card->rx.napi);

	/*
	 * A reboot would wait 5 s for the backend to close. Netback answers in
	 * real time, by when the node's clock has leapt over all of that.
	 */
	complete(&bus->down);

	dev_set_drvdata(&bus->dev, card);
	xenbus_switch_state(bus, XenbusStateInitialising);
	return 0;
}

/* The backend has the rings' pages until then. */
static void await_closed_backend(struct xenbus_device *bus)
{
	xenbus_switch_state(bus, XenbusStateClosed);
	for (int waited = 0; waited < MAX_CLOSING_MS; waited += 10) {
		if (xenbus_read_unsigned(bus->otherend, "state",
					 XenbusStateClosed) == XenbusStateClosed)
			return;
		msleep(10);
	}
}

static void remove(struct xenbus_device *bus)
{
	struct card *card = dev_get_drvdata(&bus->dev);

	/* The last poll must be over before the interface goes. */
	napi_disable(&card->rx.napi);
	if (card->dev->reg_state == NETREG_REGISTERED) {
		control_remove(card);
		unregister_netdev(card->dev);
	}
	await_closed_backend(bus);
	if (card->irq > 0)
		unbind_from_irqhandler(card->irq, card);
	netif_napi_del(&card->rx.napi);
	transmit_free(card);
	receive_free(card);
	free_netdev(card->dev);
}

static const struct xenbus_device_id ids[] = { { "vif" }, { "" } };

static struct xenbus_driver driver = {
	.ids = ids,
	.probe = probe,
	.remove = remove,
	.otherend_changed = on_backend_state,
};

static int __init card_init(void)
{
	int error;

	if (!xen_pv_domain())
		return -ENODEV;

	map_init();
	error = control_init();
	if (error)
		return error;
	error = xenbus_register_frontend(&driver);
	if (error)
		control_exit();
	return error;
}

/* Dom0 reads the map for as long as the node lives, so there is no exit. */
module_init(card_init);

MODULE_DESCRIPTION("The network card of a vtsim node");
MODULE_LICENSE("GPL");
