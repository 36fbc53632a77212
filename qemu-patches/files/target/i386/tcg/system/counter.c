/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The instruction counter, which counter.h describes. */

#include "qemu/osdep.h"
#include "cpu.h"
#include "hw/misc/rig-link.h"
#include "system/cpu-timers.h"
#include "tcg/helper-tcg.h"

#define MILLION 1000000

static int64_t count_now(CPUX86State *env)
{
    return env->counter.count + icount_of_cpu(env_cpu(env)) -
           env->counter.entered_at;
}

bool x86_counter_write_msr(CPUX86State *env, uint32_t msr, uint64_t value)
{
    X86Counter *counter = &env->counter;

    switch (msr) {
    case MSR_COUNTER_COUNT:
        counter->limit = icount_enabled() ? (uint32_t)value : 0;
        counter->vector = extract64(value, 32, 8);
        counter->price = value >> 40;
        counter->count = 0;
        counter->owed = 0;
        return true;
    case MSR_COUNTER_START:
        counter->start = value;
        return true;
    case MSR_COUNTER_CARRY:
        counter->carry = value;
        return true;
    case MSR_COUNTER_DILATION:
        counter->dilation = value;
        return true;
    case MSR_COUNTER_FLOOR:
        counter->floor = value;
        return true;
    case MSR_COUNTER_RANDOM:
        counter->random = value;
        return true;
    }
    return false;
}

bool x86_counter_read_msr(CPUX86State *env, uint32_t msr, uint64_t *value)
{
    switch (msr) {
    case MSR_COUNTER_COUNT:
        *value = deposit64(env->counter.count, 32, 32, env->counter.owed);
        return true;
    case MSR_COUNTER_RANDOM:
        *value = env->counter.random;
        return true;
    }
    return false;
}

void x86_counter_enter(CPUX86State *env)
{
    X86Counter *counter = &env->counter;
    CPUState *cs = env_cpu(env);

    if (counter->limit && !counter->is_counting &&
        (env->hflags & HF_CPL_MASK) == 3) {
        counter->is_counting = true;
        counter->count += counter->owed;
        counter->owed = 0;
        counter->entered_at = icount_of_cpu(cs);
        icount_stop_at(cs,
                       counter->entered_at + counter->limit - counter->count);
    }
}

static void leave(CPUX86State *env, uint32_t owed)
{
    env->counter.count = count_now(env);
    env->counter.owed = owed;
    env->counter.is_counting = false;
    icount_stop_at(env_cpu(env), 0);
}

void x86_counter_system_call(CPUX86State *env)
{
    if (env->counter.is_counting) {
        leave(env, 1 + env->counter.price);
        env->counter.count--;
    }
}

void x86_counter_interrupt(CPUX86State *env, bool is_hw)
{
    if (env->counter.is_counting) {
        leave(env, is_hw ? 0 : env->counter.price);
    }
}

bool x86_counter_has_expired(CPUX86State *env)
{
    return env->counter.is_counting && count_now(env) >= env->counter.limit;
}

void x86_counter_expire(CPUState *cs)
{
    CPUX86State *env = cpu_env(cs);

    do_interrupt_x86_hardirq(env, env->counter.vector, 1);
}

uint64_t x86_counter_tsc(CPUX86State *env)
{
    const X86Counter *counter = &env->counter;
    /* RDTSC itself has already been counted. */
    uint64_t work = counter->carry + (count_now(env) - 1) * MILLION;

    return MAX(counter->floor,
               counter->start + work / MAX(counter->dilation, 1));
}

/* SplitMix64. */
uint64_t x86_counter_random(CPUX86State *env)
{
    uint64_t *state = env->counter.is_counting ? &env->counter.random
                                               : &rig_link_random;
    uint64_t bits = *state += 0x9e3779b97f4a7c15;

    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
    return bits ^ bits >> 31;
}
