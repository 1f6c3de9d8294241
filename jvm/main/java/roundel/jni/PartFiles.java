package roundel.jni;

import java.nio.ByteBuffer;
import roundel.InvalidInputException;

/**
 * The file system in which the native library reads and writes the parts of models and checkpoints.
 * It calls on the thread that has called it, and a buffer must not be kept beyond that call.
 */
public abstract class PartFiles implements AutoCloseable {
  private static final int DONE = 0;
  private static final int DAMAGED = 1;
  private static final int FAILED = 2;

  private String problem;

  /**
   * Adds to a file, which it creates unless the last call wrote to it. Once no bytes are {@code
   * left} to come, the file must be closed and outlast a power cut.
   */
  protected abstract void write(String path, long left, ByteBuffer bytes);

  /**
   * Fills the buffer from an offset on.
   *
   * @throws InvalidInputException if the file is at fault, and not the file system
   */
  protected abstract void read(String path, long offset, ByteBuffer to);

  @Override
  public abstract void close();

  final int tryWrite(String path, long left, ByteBuffer bytes) {
    return attempt(() -> write(path, left, bytes.asReadOnlyBuffer()));
  }

  final int tryRead(String path, long offset, ByteBuffer to) {
    return attempt(() -> read(path, offset, to));
  }

  /** Why the last attempt failed. */
  final String problem() {
    return problem;
  }

  /** Training goes on after a checkpoint has failed, so no exception may stay pending. */
  private int attempt(Runnable action) {
    try {
      action.run();
      return DONE;
    } catch (Throwable e) {
      problem = e.getMessage() == null ? e.toString() : e.getMessage();
      return e instanceof InvalidInputException ? DAMAGED : FAILED;
    }
  }
}
