/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The counter of instructions in ring 3.  meter.h describes it. */

#include "qemu/osdep.h"
#include "cpu.h"
#include "system/cpu-timers.h"
#include "tcg/helper-tcg.h"

#define MILLION 1000000

static int64_t count_now(CPUX86State *env)
{
    return env->meter.count + icount_of_cpu(env_cpu(env)) -
           env->meter.entered_at;
}

bool x86_meter_write_msr(CPUX86State *env, uint32_t msr, uint64_t value)
{
    X86Meter *meter = &env->meter;

    switch (msr) {
    case MSR_METER_COUNT:
        meter->limit = icount_enabled() ? (uint32_t)value : 0;
        meter->vector = extract64(value, 32, 8);
        meter->price = value >> 40;
        meter->count = 0;
        meter->owed = 0;
        return true;
    case MSR_METER_START:
        meter->start = value;
        return true;
    case MSR_METER_CARRY:
        meter->carry = value;
        return true;
    case MSR_METER_DILATION:
        meter->dilation = value;
        return true;
    case MSR_METER_FLOOR:
        meter->floor = value;
        return true;
    case MSR_METER_RANDOM:
        meter->random = value;
        return true;
    }
    return false;
}

bool x86_meter_read_msr(CPUX86State *env, uint32_t msr, uint64_t *value)
{
    switch (msr) {
    case MSR_METER_COUNT:
        *value = deposit64(env->meter.count, 32, 32, env->meter.owed);
        return true;
    case MSR_METER_RANDOM:
        *value = env->meter.random;
        return true;
    }
    return false;
}

void x86_meter_enter(CPUX86State *env)
{
    X86Meter *meter = &env->meter;
    CPUState *cs = env_cpu(env);

    if (meter->limit && !meter->is_counting &&
        (env->hflags & HF_CPL_MASK) == 3) {
        meter->is_counting = true;
        meter->count += meter->owed;
        meter->owed = 0;
        meter->entered_at = icount_of_cpu(cs);
        icount_stop_at(cs, meter->entered_at + meter->limit - meter->count);
    }
}

static void leave(CPUX86State *env, uint32_t owed)
{
    env->meter.count = count_now(env);
    env->meter.owed = owed;
    env->meter.is_counting = false;
    icount_stop_at(env_cpu(env), 0);
}

void x86_meter_system_call(CPUX86State *env)
{
    if (env->meter.is_counting) {
        leave(env, 1 + env->meter.price);
        env->meter.count--;
    }
}

void x86_meter_interrupt(CPUX86State *env, bool is_hw)
{
    if (env->meter.is_counting) {
        leave(env, is_hw ? 0 : env->meter.price);
    }
}

bool x86_meter_has_expired(CPUX86State *env)
{
    return env->meter.is_counting && count_now(env) >= env->meter.limit;
}

void x86_meter_expire(CPUState *cs)
{
    CPUX86State *env = cpu_env(cs);

    do_interrupt_x86_hardirq(env, env->meter.vector, 1);
}

uint64_t x86_meter_tsc(CPUX86State *env)
{
    const X86Meter *meter = &env->meter;
    /* RDTSC itself has already been counted. */
    uint64_t work = meter->carry + (count_now(env) - 1) * MILLION;

    return MAX(meter->floor, meter->start + work / MAX(meter->dilation, 1));
}

/* SplitMix64. */
uint64_t x86_meter_random(CPUX86State *env)
{
    uint64_t bits = env->meter.random += 0x9e3779b97f4a7c15;

    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
    return bits ^ bits >> 31;
}
