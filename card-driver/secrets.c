// SPDX-License-Identifier: GPL-2.0-only
/*
 * Draws again the secrets of the network that Linux draws while it boots, and
 * that clones would so have in common. It draws the others when it needs them.
 */

#include <linux/random.h>
#include <net/net_namespace.h>

#include "card.h"

static u32 multipath_seed;

/* With one seed, all routers would send a flow the same way. */
static int seed_multipath(struct net *net)
{
	struct sysctl_fib_multipath_hash_seed *seed =
		&net->ipv4.sysctl_fib_multipath_hash_seed;

	if (!seed->user_seed)
		seed->mp_seed = multipath_seed;
	return 0;
}

static struct pernet_operations each_namespace = { .init = seed_multipath };

/* No socket or address may have been filed under `hash_mix` yet. */
int secrets_redraw(void)
{
	init_net.hash_mix = get_random_u32();
	multipath_seed = get_random_u32();
	return register_pernet_subsys(&each_namespace);
}
