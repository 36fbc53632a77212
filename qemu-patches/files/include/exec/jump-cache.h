/* SPDX-License-Identifier: GPL-2.0-or-later */
/* One cache of blocks for all address spaces.  See jump-cache.c. */
#ifndef EXEC_JUMP_CACHE_H
#define EXEC_JUMP_CACHE_H

#include "exec/translation-block.h"

TranslationBlock *jump_cache_find(CPUState *cpu, vaddr pc, uint32_t flags);
void jump_cache_add(TranslationBlock *tb);
void jump_cache_remove(const TranslationBlock *tb);
void jump_cache_clear(void);
uint32_t jump_cache_new_site(void);

#endif
