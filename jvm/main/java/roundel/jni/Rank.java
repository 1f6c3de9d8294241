package roundel.jni;

/** One member of a gang. Closing it leaves the gang. */
public final class Rank extends Handle {
  /** Returns when the whole gang has met. */
  public Rank(byte[] plan, String options, byte[] secret, Abort abort) {
    super(() -> abort.callShared(handle -> Native.rankJoin(plan, options, secret, handle)));
  }

  /** Takes each block of the rank's shards once, in any order. */
  public void add(byte[] block) {
    run(rank -> Native.rankAdd(rank, block));
  }

  /** Trains to the end. Rank 0 returns the model, the others null. */
  public byte[] train() {
    return call(Native::rankTrain);
  }
}
