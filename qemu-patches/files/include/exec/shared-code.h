/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Pages of equal content share their translations.  See shared-code.c. */
#ifndef EXEC_SHARED_CODE_H
#define EXEC_SHARED_CODE_H

#include "exec/translation-block.h"

/* Shared blocks are filed from this address on, which is above all RAM. */
#define SHARED_CODE_BASE (1ULL << 44)

/* The address that the blocks of the code at @addr are filed under. */
tb_page_addr_t shared_code_address(ram_addr_t addr, const void *host);

/* Before a store by the CPU, and after one by a device. */
void shared_code_note_store(CPUState *cpu, ram_addr_t addr, uintptr_t retaddr);
void shared_code_note_dma(ram_addr_t start, ram_addr_t last);

#endif
