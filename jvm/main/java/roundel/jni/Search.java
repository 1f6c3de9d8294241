package roundel.jni;

/** Finds the items with the largest dot products for each of some queries. It is exact. */
public final class Search extends Handle {
  /** The queries lie end to end, as the items of a block do. */
  public Search(float[] queries, int width, int k, int threads) {
    super(() -> Native.searchNew(queries, width, k, threads));
  }

  /**
   * Offers the next block of items. {@code excluded} holds pairs of a query and an item of this
   * block. {@code entered} is told of each item whether it got onto any list.
   */
  public void offer(float[] items, int[] excluded, boolean[] entered) {
    run(search -> Native.searchOffer(search, items, excluded, entered));
  }

  /** The lists, best first and end to end. An item is its place among all that were offered. */
  public void lists(int[] lengths, long[] items, float[] scores) {
    run(search -> Native.searchLists(search, lengths, items, scores));
  }
}
