/* SPDX-License-Identifier: GPL-2.0-or-later */
#ifndef HW_MISC_RIG_LINK_H
#define HW_MISC_RIG_LINK_H

/* The state of RDRAND's generator for Xen and Dom0.  Checkpoints have it. */
extern uint64_t rig_link_random;

#endif
