/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The hot and the cold part of the code buffer.  See code-layout.c. */
#ifndef EXEC_CODE_LAYOUT_H
#define EXEC_CODE_LAYOUT_H

#include "exec/translation-block.h"
#include "tcg/tcg.h"

/* NULL if the buffer is full. */
TranslationBlock *code_layout_new_block(TCGContext *s);
void code_layout_add_block(TranslationBlock *tb);
TranslationBlock *code_layout_find_block(uintptr_t host_pc);

#endif
