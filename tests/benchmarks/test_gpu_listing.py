"""The reading of XLA's listing, on a small program in the compiler's format whose counts are known."""

import re

import pytest

from benchmarks.gpu_listing import Counts, MainLoop, everything, parse, size_of, whole

# As XLA prints it: "condition:" is not indented, graphs are all numbered 0, the true side has the name
# "false_branch", and no line break follows "No thunks."
LISTING = """\
000: kCommandBuffer [source | next=002 (1)]
    001: kCustomKernel [source | sink] start grid: [8, 1, 1] threads: [128, 1, 1]  shared_memory: 0 bytes
002: kWhile [prev=000 (1) | next=016 (1)]
condition:
    003: kCustomKernel [source | sink] kernel=going, profile_annotation=going, cluster_dim=nullopt
  body:
    000: kCommandBuffer [source | next=009 (1)]
        004: kConditional [source | next=008 (1)]
          false_branch:
            005: kCustomKernel [source | sink] children
          true_branch:
            006: kCopy [source | sink] kCopy
            007: kCopy [source | sink] kCopy
        008: kCustomKernel [prev=004 (1) | sink] values
    009: kConditional [prev=000 (1) | sink]
      false_branch:
        010: kWhile [source | next=013 (1)]
condition:
            011: kCustomKernel [source | sink] counting
          body:
            000: kCommandBuffer [source | sink]
                012: kCustomKernel [source | sink] descent
        013: kWhile [prev=010 (1) | sink]
condition:
            014: kCustomKernel [source | sink] searching
          body:
            015: kCustomCall [source | sink]
      true_branch:
        No thunks.016: kCopy [prev=002 (1) | sink] kCopy
"""
THUNKS = (
    "start main going choice children kept.1 kept.2 values rare ten counting descent open searching trial end"
)
ENTRY = 'thunk_metadata {{\n  thunk_info {{\n    profile_annotation: "{}"\n{}  }}\n}}\n'
NAMES = ENTRY.format("command_buffer_1", "") + "".join(
    ENTRY.format(name, f"    thunk_id: {number}\n") for number, name in enumerate(THUNKS.split(), 1)
)
# Frame 1 is `step`. It calls `breed` (2), `evaluate` (3) and `refine` (4), which calls `evaluate` too (5).
HLO = """\
HloModule jit_solve, is_scheduled=true

FileNames
1 "/src/ga.py"

FunctionNames
1 "step"
2 "GA.breed"
3 "evaluate"
4 "GA.refine"

FileLocations
1 {file_name_id=1 function_name_id=1 line=1 end_line=1 column=0 end_column=9}
2 {file_name_id=1 function_name_id=2 line=2 end_line=2 column=0 end_column=9}
3 {file_name_id=1 function_name_id=3 line=3 end_line=3 column=0 end_column=9}
4 {file_name_id=1 function_name_id=4 line=4 end_line=4 column=0 end_column=9}

StackFrames
1 {file_location_id=1 parent_frame_id=1}
2 {file_location_id=2 parent_frame_id=2}
3 {file_location_id=3 parent_frame_id=2}
4 {file_location_id=4 parent_frame_id=2}
5 {file_location_id=3 parent_frame_id=5}

%fused (p: f32[100]) -> f32[100] {
  %p = f32[100]{0} parameter(0)
  %a = f32[100]{0} add(%p, %p), metadata={op_name="jit(solve)/add" stack_frame_id=2}
  %b = f32[100]{0} add(%a, %p), metadata={stack_frame_id=2}
  %c = f32[100]{0} add(%b, %p), metadata={stack_frame_id=2}
  %d = f32[100]{0} add(%c, %p), metadata={stack_frame_id=2}
  ROOT %e = f32[100]{0} add(%d, %p), metadata={stack_frame_id=2}
}

%breeding (x: f32[100]) -> f32[100] {
  %x = f32[100]{0} parameter(0)
  ROOT %children = f32[100]{0} fusion(%x, %x), kind=kLoop, calls=%fused, metadata={stack_frame_id=1}
}

%keeping (y: f32[100]) -> f32[100] {
  %y = f32[100]{0} parameter(0)
  %kept.1 = f32[100]{0} copy(%y)
  ROOT %kept.2 = (f32[100]{0}, s32[100]{0}) sort(%kept.1, %y)
}

%inner (z: s32[]) -> s32[] {
  %z = s32[] parameter(0)
  %counting = pred[] fusion(%z)
  %descent = s32[] fusion(%z), metadata={stack_frame_id=4}
  %searching = pred[] fusion(%z), metadata={stack_frame_id=2}
  ROOT %trial = s32[] custom-call(%z), metadata={stack_frame_id=5}
}

%refining (w: s32[]) -> s32[] {
  %w = s32[] parameter(0)
  %ten = s32[] while(%w), condition=%inner, body=%inner, backend_config={"known_trip_count":{"n":"10"}}
  ROOT %open = s32[] while(%ten), condition=%inner, body=%inner
}

%body (s: f32[100]) -> f32[100] {
  %s = f32[100]{0} parameter(0)
  %going = pred[] fusion(%s)
  %choice = f32[100]{0} conditional(%going, %s, %s), true_computation=%breeding, false_computation=%keeping
  %values = (f32[10]{0}, /*index=1*/pred[10]{0}) fusion(%choice), metadata={stack_frame_id=3}
  ROOT %rare = s32[] conditional(%going, %s, %s), true_computation=%refining, false_computation=%nothing
}

ENTRY %solve () -> f32[100] {
  %start = f32[100]{0} fusion()
  %main = f32[100]{0} while(%start), condition=%body, body=%body
  ROOT %end = f32[100]{0} copy(%main)
}
"""
GOING, CHILDREN, COPY, VALUES = 401, 800, 800, 450  # bytes


def loop(*work, listing=LISTING, hlo=HLO):
    return MainLoop(parse(listing, NAMES, hlo), work, ":evaluate")


@pytest.mark.parametrize(
    ("shape", "size"),
    [
        ("f32[]", 4),
        ("pred[3,5]{1,0}", 15),
        ("c128[2]{0}", 32),
        ("(bf16[4]{0}, /*index=1*/u8[0]{0}, s64[])", 16),
    ],
)
def test_sizes(shape, size):
    assert size_of(shape) == size


def test_the_tree_has_each_thunk_with_its_instruction():
    program = parse(LISTING, NAMES, HLO)
    thunks = {thunk.name: thunk for thunk in everything(program)}
    assert list(thunks) == THUNKS.split()
    assert [thunk.name for thunk in program] == ["start", "main", "end"]
    assert [[each.name for each in side] for side in thunks["rare"].sides] == [["ten", "open"], []]
    assert thunks["trial"].stack == ("/src/ga.py:step", "/src/ga.py:GA.refine", "/src/ga.py:evaluate")
    assert (whole(program).kernels, whole(program).copies) == (8, 3)


def test_the_common_pass_takes_the_branch_that_works_and_skips_the_rest():
    # One operation of `breed` is in the rare branch, as when JAX has reused a trace.
    assert loop(".breed").common == Counts(3, 0, 2, 0, GOING + CHILDREN + VALUES)


@pytest.mark.parametrize("swapped", [False, True])
def test_a_skipped_branch_counts_though_it_launches_more_than_the_other(swapped):
    lines = LISTING.splitlines()
    lines[9:13] = [*lines[11:13], lines[10], lines[9]]
    listing = "\n".join(lines) if swapped else LISTING
    assert loop(listing=listing).common == Counts(2, 2, 2, 0, GOING + 2 * COPY + VALUES)


def test_a_branch_is_taken_for_its_evaluation_only_if_the_pass_has_no_other():
    only_rare = HLO.replace("fusion(%choice), metadata={stack_frame_id=3}", "fusion(%choice)")
    assert loop(hlo=only_rare).common == loop().fullest != loop().common


def test_every_call_of_a_working_function_is_in_the_common_pass():
    twice = HLO.replace("%descent = s32[] fusion(%z)", "%descent = s32[] fusion(%z), calls=%fused")
    assert loop(".breed", hlo=twice).common == loop(".breed", ".refine").common != loop(".breed").common


def test_inner_loops_count_by_their_length_or_once():
    inner = Counts(kernels=10, size=10 * 8) + Counts(kernels=3, syncs=2, loops=1, size=2 * 5 + 8)
    assert loop(".refine").common == loop().common + inner == loop().fullest


def test_a_conditional_within_the_function_is_not_taken_for_it():
    within = HLO.replace(
        "false_computation=%nothing", "false_computation=%nothing, metadata={stack_frame_id=4}"
    )
    assert loop(".refine", hlo=within).common == loop().common


def test_a_main_loop_of_known_length_has_no_condition_and_no_sync():
    scan = HLO.replace("body=%body", 'body=%body, backend_config={"known_trip_count":{"n":"200"}}')
    assert loop(".breed", hlo=scan).common == Counts(2, 0, 1, 0, CHILDREN + VALUES)


def test_a_function_that_is_gone_is_an_error():
    with pytest.raises(ValueError, match=r"does not call '\.mutate'"):
        loop(".mutate")


@pytest.mark.parametrize(
    ("listing", "names", "message"),
    [
        ("", NAMES, "is empty"),
        (LISTING.replace("008: kCustomKernel", "thunk 8, a kernel"), NAMES, "cannot read this line"),
        (LISTING, re.sub("thunk_id", "id", NAMES), "has no HLO instruction"),
    ],
    ids=["empty", "line", "names"],
)
def test_another_format_is_an_error_and_not_a_low_count(listing, names, message):
    with pytest.raises(ValueError, match=message):
        parse(listing, names, HLO)
