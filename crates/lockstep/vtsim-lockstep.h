/* SPDX-License-Identifier: MIT */
/* The lockstep protocol, for simulators in C and C++. docs/simulators.md describes the records. */
#ifndef VTSIM_LOCKSTEP_H
#define VTSIM_LOCKSTEP_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define VTSIM_VERSION 1

enum { VTSIM_START = 1, VTSIM_READY, VTSIM_FRAME, VTSIM_RUN, VTSIM_DELIVER, VTSIM_GRANT, VTSIM_END };

struct vtsim_record {
    uint32_t kind, length, node, peer;
    uint64_t time_ns, sent_ns;
    /* `length` bytes. Those of a received record last until the next is received. */
    const uint8_t *payload;
};

/* The first call connects. On an error they print its cause and return false. */
bool vtsim_receive(struct vtsim_record *record);
bool vtsim_send(const struct vtsim_record *record);

#ifdef __cplusplus
}
#endif

#endif
