# Builds the examples into ../target/ns3. It needs Debian's libns3-dev.
TARGET := $(abspath $(or $(CARGO_TARGET_DIR),../target))
LOCKSTEP := $(TARGET)/release/libvtsim_lockstep.a
# ns-3.43 needs C++20, and the headers of 3.37 are not valid in it.
FIND_STANDARD = $(shell $(CXX) $(CXXFLAGS) -std=gnu++20 -fsyntax-only -include ns3/core-module.h -x c++ /dev/null \
	2>/dev/null && echo 20 || echo 17)
# That takes seconds, so it is done once, and only if there is something to compile.
STANDARD = $(eval STANDARD := $(FIND_STANDARD))$(STANDARD)
CXXFLAGS += -Wall -Werror -I../crates/lockstep
MODULES := core network csma wifi mobility

all: $(TARGET)/ns3/csma $(TARGET)/ns3/wifi

# The reference of `scripts/bench radios`, which is ns-3 alone.
$(TARGET)/ns3/contention: $(TARGET)/ns3/contention.o
	$(CXX) -o $@ $^ $(MODULES:%=-lns3-%) -lns3-internet -lns3-applications

$(TARGET)/ns3/%: $(TARGET)/ns3/%.o $(TARGET)/ns3/vtsim-ns3.o $(LOCKSTEP)
	$(CXX) -o $@ $^ $(MODULES:%=-lns3-%)

$(TARGET)/ns3/%.o: %.cc $(wildcard *.h)
	mkdir -p $(@D)
	$(CXX) $(CXXFLAGS) -std=gnu++$(STANDARD) -c -o $@ $<

$(LOCKSTEP): $(wildcard ../crates/lockstep/src/*.rs)
	cargo build --quiet --release --locked --package vtsim-lockstep --target-dir $(TARGET)

.SECONDARY:
