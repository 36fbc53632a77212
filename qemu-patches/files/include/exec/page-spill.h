/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Keeps pages that only old checkpoints need in a temporary file, where they
 * take none of QEMU's memory.  Each has a slot, which is used again later.
 */
#ifndef EXEC_PAGE_SPILL_H
#define EXEC_PAGE_SPILL_H

/* False if the file cannot be made, or cannot grow. */
bool page_spill_write(const void *page, uint32_t *slot);
void page_spill_read(uint32_t slot, void *page);
void page_spill_free(uint32_t slot);

/* The slots in use. */
size_t page_spill_count(void);

#endif
