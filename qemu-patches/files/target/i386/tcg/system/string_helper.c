/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Takes many iterations of REP MOVS or REP STOS at once, and counts each as
 * an instruction.  Whatever could fault, or needs care in any other way, is
 * left to the single iteration that follows.
 */

#include "qemu/osdep.h"
#include "cpu.h"
#include "exec/cpu_ldst.h"
#include "exec/helper-proto.h"

static size_t bytes_to_page_end(target_ulong addr)
{
    return -(addr | TARGET_PAGE_MASK);
}

/* As far as RCX, the instruction budget and the page of RDI allow. */
static size_t max_bytes(CPUX86State *env, MemOp size)
{
    size_t count = MIN(env->regs[R_ECX], env_cpu(env)->neg.icount_decr.u16.low);

    if (env->df < 0) {
        return 0;
    }
    return MIN(count << size, bytes_to_page_end(env->regs[R_EDI]));
}

static void *host_address(CPUX86State *env, int reg, MMUAccessType access)
{
    return tlb_vaddr_to_host(env, env->regs[reg], access,
                             cpu_mmu_index(env_cpu(env), false));
}

static void account(CPUX86State *env, size_t bytes, MemOp size)
{
    env->regs[R_EDI] += bytes;
    env->regs[R_ECX] -= bytes >> size;
    env_cpu(env)->neg.icount_decr.u16.low -= bytes >> size;
}

void helper_rep_movs(CPUX86State *env, uint32_t size)
{
    size_t bytes = MIN(max_bytes(env, size),
                       bytes_to_page_end(env->regs[R_ESI])) >> size << size;
    void *from = bytes ? host_address(env, R_ESI, MMU_DATA_LOAD) : NULL;
    void *to = from ? host_address(env, R_EDI, MMU_DATA_STORE) : NULL;

    /* A copy onto what it has yet to read repeats a pattern. */
    if (to && (to <= from || to >= from + bytes)) {
        memmove(to, from, bytes);
        env->regs[R_ESI] += bytes;
        account(env, bytes, size);
    }
}

void helper_rep_stos(CPUX86State *env, uint32_t size)
{
    size_t bytes = max_bytes(env, size) >> size << size;
    void *to = bytes ? host_address(env, R_EDI, MMU_DATA_STORE) : NULL;
    uint64_t value = extract64(env->regs[R_EAX], 0, 8 << size);

    if (!to) {
        return;
    }
    if (size == MO_8 || !value) {
        memset(to, value, bytes);
    } else {
        for (size_t done = 0; done < bytes; done += 1 << size) {
            stn_le_p(to + done, 1 << size, value);
        }
    }
    account(env, bytes, size);
}
