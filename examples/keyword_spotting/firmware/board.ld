/* The linker's command line gives the four bounds. */
MEMORY {
    FLASH (rx) : ORIGIN = flash_start, LENGTH = flash_size
    RAM (rw) : ORIGIN = ram_start, LENGTH = ram_size
}

SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) *(.srodata*) } > FLASH
    .ARM.exidx : { *(.ARM.exidx*) } > FLASH
    .data : ALIGN(4) { data_start = .; *(.data*) *(.sdata*) data_end = .; } > RAM AT > FLASH
    data_image = LOADADDR(.data);
    .bss : ALIGN(4) { *(.bss*) *(.sbss*) *(COMMON) . = ALIGN(4); bss_end = .; } > RAM
    stack_limit = bss_end;
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
    /DISCARD/ : { *(.eh_frame*) }
}
