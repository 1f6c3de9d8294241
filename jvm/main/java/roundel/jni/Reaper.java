package roundel.jni;

import java.lang.ref.PhantomReference;
import java.lang.ref.ReferenceQueue;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;

/** Closes handles whose owners are garbage. Java 8, which Spark 3.5 supports, has no Cleaner. */
final class Reaper {
  private static final ReferenceQueue<Object> DEAD = new ReferenceQueue<>();
  private static final Map<Object, Handle> WATCHED = new ConcurrentHashMap<>();

  static {
    Thread thread = new Thread(Reaper::reap, "roundel-reaper");
    thread.setDaemon(true);
    thread.start();
  }

  private Reaper() {}

  static void watch(Object owner, Handle handle) {
    WATCHED.put(new PhantomReference<>(owner, DEAD), handle);
  }

  private static void reap() {
    try {
      while (true) {
        WATCHED.remove(DEAD.remove()).close();
      }
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
    }
  }
}
