/* SPDX-License-Identifier: MIT */
/* Link libvtsim_psx.a. Each call returns whether the hypervisor heard it, and otherwise does nothing. */
#ifndef VTSIM_PSX_H
#define VTSIM_PSX_H

#include <stdbool.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The time of the next event that this process will handle. It may lose the CPU at once. */
bool vtsim_psx_report(double lvt);

/* There is nothing to do until a message comes. Call it in each pass of a polling loop. */
bool vtsim_psx_wait(void);

/* The simulation is over. */
bool vtsim_psx_leave(void);

#ifdef __cplusplus
}
#endif

#endif
