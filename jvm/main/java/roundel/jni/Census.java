package roundel.jni;

import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.List;

/**
 * Builds the vocabularies whose values are too many for a profile. A census is bytes that only Rust
 * reads, and answers are a JSON array of what the tallies gave, in their order.
 */
public final class Census {
  private Census() {}

  /** Null if the profile has all that the plan needs. The earlier model may be null. */
  public static byte[] of(String spec, byte[] profile, byte[] model) {
    NativeLoader.load();
    return Native.censusNew(spec, profile, model);
  }

  public static String summary(byte[] census) {
    return Native.censusSummary(census);
  }

  /** The census, once it has chosen which values stay. */
  public static byte[] decide(byte[] census, byte[] answers) {
    return Native.censusDecide(census, answers);
  }

  /** The profile, with its vocabularies. */
  public static byte[] complete(byte[] census, byte[] answers, byte[] profile) {
    return Native.censusComplete(census, answers, profile);
  }

  /** Counts the values in some blocks. */
  public static final class Counter extends Handle {
    public Counter(String spec, byte[] census) {
      super(() -> Native.counterNew(spec, census));
    }

    /** Returns whether it is time to drain it. */
    public boolean observe(byte[] block) {
      return call(counter -> Native.counterObserve(counter, block));
    }

    /** The records for each partition since the last call. */
    public byte[][] drain() {
      ByteBuffer all = ByteBuffer.wrap(call(Native::counterDrain));
      List<byte[]> partitions = new ArrayList<>();
      while (all.hasRemaining()) {
        byte[] records = new byte[all.getInt()];
        all.get(records);
        partitions.add(records);
      }
      return partitions.toArray(new byte[0][]);
    }
  }

  /** Sums the records of one partition. */
  public static final class Tally extends Handle {
    public Tally(byte[] census, int partition) {
      super(() -> Native.tallyNew(census, partition));
    }

    public void add(byte[] records) {
      run(tally -> Native.tallyAdd(tally, records));
    }

    /** Its answer. Any earlier files must be in the folder, where its own gets the name. */
    public byte[] finish(PartFiles files, String folder, String name) {
      return call(tally -> Native.tallyFinish(tally, files, folder, name));
    }
  }
}
