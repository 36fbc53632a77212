/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The instruction counter counts what runs in ring 3, where a 64-bit PV guest
 * lives.  It needs -icount.  While it is armed, RDTSC and RDRAND in ring 3
 * depend on nothing but that count and these MSRs.
 *
 * Xen disarms it before another domain runs, so it is in no saved state.
 */
#ifndef I386_TCG_COUNTER_H
#define I386_TCG_COUNTER_H

/*
 * Written, it starts the count at 0.  EAX is the count at which to interrupt,
 * or 0 to disarm.  EDX has the vector in its low byte, and above that the
 * price of a system call or an exception, in instructions.
 *
 * Read, EAX is the count up to the instruction that left ring 3.  EDX is what
 * that instruction costs, which is added on the way back.
 */
#define MSR_COUNTER_COUNT    0x56540000

/* RDTSC gives max(FLOOR, START + (CARRY + count * 1000000) / DILATION). */
#define MSR_COUNTER_START    0x56540001
#define MSR_COUNTER_CARRY    0x56540002
#define MSR_COUNTER_DILATION 0x56540003
#define MSR_COUNTER_FLOOR    0x56540004

/* The state of RDRAND's generator. */
#define MSR_COUNTER_RANDOM   0x56540005

/* These two return false for any other MSR. */
bool x86_counter_write_msr(CPUX86State *env, uint32_t msr, uint64_t value);
bool x86_counter_read_msr(CPUX86State *env, uint32_t msr, uint64_t *value);

/* After an instruction that may have entered ring 3. */
void x86_counter_enter(CPUX86State *env);

/* Before each of the ways out of it. */
void x86_counter_system_call(CPUX86State *env);
void x86_counter_interrupt(CPUX86State *env, bool is_hw);

bool x86_counter_has_expired(CPUX86State *env);
void x86_counter_expire(CPUState *cs);

/* Only while env->counter.is_counting. */
uint64_t x86_counter_tsc(CPUX86State *env);

/* At other times it draws from the rig's own generator. */
uint64_t x86_counter_random(CPUX86State *env);

#endif
