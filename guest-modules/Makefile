# make KDIR=<kernel build> OUT=<folder> [PARTS="ring client"] [CORE_CACHE=<folder>] [FAULTS=1] [lint]
#
# Kbuild writes beside the Kbuild file that it is given, so OUT gets one that includes ours.

ifeq ($(and $(KDIR),$(OUT)),)
$(error set KDIR to the build or the headers of Linux 6.12, and OUT to a folder for the results)
endif

out := $(abspath $(OUT))
PARTS := ring client server
# BTF cannot describe Rust's types, so pahole is not needed.
kbuild = $(MAKE) --no-print-directory -C $(KDIR) POSTERN=$(CURDIR) PARTS='$(PARTS)' \
	CONFIG_DEBUG_INFO_BTF_MODULES=
clippy = $(kbuild) M=$(out)/lint CLIPPY=1 CLIPPY_CONF_DIR=$(CURDIR)/.. KRUSTFLAGS=-Dwarnings \
	$(PARTS:%=%_main.o)

.PHONY: modules lint

modules: $(out)/Kbuild
	+$(kbuild) M=$(out) FAULTS=$(FAULTS) modules

lint: $(out)/lint/Kbuild
	rustfmt --check --edition 2024 $(PARTS:%=%/main.rs) shim/kernel/lib.rs shim/compiler_builtins.rs
	+$(clippy) FAULTS=
	+$(clippy) FAULTS=1 shim_check.o

$(out)/Kbuild $(out)/lint/Kbuild:
	mkdir -p $(@D)
	echo 'include $$(POSTERN)/Kbuild' >$@
