package roundel.util

import java.util.concurrent.{CountDownLatch, TimeUnit}

import scala.annotation.tailrec

/**
 * Runs an action, at most once and on a thread of its own, when a condition that offers no callback
 * comes true. After `close` has returned, the action is either complete or will never run.
 */
private[roundel] final class Watcher(name: String, condition: () => Boolean, action: () => Unit)
    extends AutoCloseable {
  private val closed = new CountDownLatch(1)
  private var acted = false

  private val thread = new Thread(() => watch(), name)
  thread.setDaemon(true)
  thread.start()

  def hasActed: Boolean = synchronized(acted)

  @tailrec private def watch(): Unit =
    if (condition()) act()
    else if (!closed.await(Watcher.PeriodMillis, TimeUnit.MILLISECONDS)) watch()

  private def act(): Unit = synchronized {
    if (closed.getCount > 0) {
      acted = true
      action()
    }
  }

  override def close(): Unit = synchronized(closed.countDown())
}

private object Watcher {
  private val PeriodMillis = 50L
}
